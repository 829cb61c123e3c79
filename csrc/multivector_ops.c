/* The operations on a table. This file is built once for each precision and instruction set. */
#include "multivector.h"

#ifdef MS_SINGLE
typedef float number;
#define NAME(build) ms_table_ops_float32_##build
#define AVX(operation) _mm256_##operation##_ps
#define REGISTER __m256
#define FOR_EACH_COUNT(X) X(1) X(2) X(3) X(4)
#else
typedef double number;
#define NAME(build) ms_table_ops_float64_##build
#define AVX(operation) _mm256_##operation##_pd
#define REGISTER __m256d
#define FOR_EACH_COUNT(X) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8)
#endif

enum {
    PACK = MS_PACK_BYTES / sizeof(number), /* outputs in a pack: one SIMD register */
    MOST_PACKS = MS_MAX_OUTPUTS / PACK,
    PIECE = 256, /* entries of a row that are unpacked at a time */
    SHORT = 48,  /* entries of a row that is read in one loop, whose end is then its main cost */
    AHEAD = 16,  /* entries by which the fetching of weights leads */
};

#ifdef MS_AVX2
#include <immintrin.h>
#define TABLE NAME(avx2)

typedef REGISTER pack;

MS_INLINE pack repeated(number value) { return AVX(set1)(value); }
MS_INLINE pack load(const number *p) { return AVX(loadu)(p); }
MS_INLINE void store(number *p, pack a) { AVX(storeu)(p, a); }
#ifdef MS_SINGLE
MS_INLINE pack load_floats(const float *p) { return load(p); }
MS_INLINE pack load_doubles(const double *p) {
    return _mm256_set_m128(_mm256_cvtpd_ps(_mm256_loadu_pd(p + 4)), _mm256_cvtpd_ps(_mm256_loadu_pd(p)));
}
#else
MS_INLINE pack load_floats(const float *p) { return _mm256_cvtps_pd(_mm_loadu_ps(p)); }
MS_INLINE pack load_doubles(const double *p) { return load(p); }
#endif
MS_INLINE int any(pack a) { return AVX(movemask)(AVX(cmp)(a, repeated(0), _CMP_NEQ_UQ)) != 0; }
MS_INLINE pack multiply_add(pack a, pack b, pack c) { return AVX(fmadd)(a, b, c); }

MS_INLINE pack soft_threshold(pack a, number by) {
    return AVX(sub)(a, AVX(max)(AVX(min)(a, repeated(by)), repeated(-by)));
}

#else
#define TABLE NAME(portable)
#define EACH_LANE for (int k = 0; k < PACK; k++)

typedef struct {
    number lane[PACK];
} pack;

MS_INLINE pack repeated(number value) {
    pack a;
    EACH_LANE a.lane[k] = value;
    return a;
}

MS_INLINE pack load(const number *p) {
    pack a;
    EACH_LANE a.lane[k] = p[k];
    return a;
}

MS_INLINE void store(number *p, pack a) { EACH_LANE p[k] = a.lane[k]; }

MS_INLINE pack load_floats(const float *p) {
    pack a;
    EACH_LANE a.lane[k] = p[k];
    return a;
}

MS_INLINE pack load_doubles(const double *p) {
    pack a;
    EACH_LANE a.lane[k] = (number)p[k];
    return a;
}

MS_INLINE int any(pack a) {
    int found = 0;
    EACH_LANE found |= a.lane[k] != 0;
    return found;
}

MS_INLINE pack multiply_add(pack a, pack b, pack c) {
    EACH_LANE c.lane[k] += a.lane[k] * b.lane[k];
    return c;
}

MS_INLINE pack soft_threshold(pack a, number by) {
    EACH_LANE {
        number clipped = a.lane[k] < by ? a.lane[k] : by;
        a.lane[k] -= clipped > -by ? clipped : -by;
    }
    return a;
}
#endif

/* Some entries of a row, in one form for every storage: their values, and their places in a table. */
typedef struct {
    ptrdiff_t count;
    number values[PIECE];
    ptrdiff_t places[PIECE + AHEAD];
} piece;

MS_INLINE void unpack_from(ms_row row, int storage, ptrdiff_t start, ptrdiff_t stride, piece *part) {
    const ptrdiff_t count = row.length - start < PIECE ? row.length - start : PIECE;
    for (ptrdiff_t k = 0; k < count; k++) part->values[k] = (number)ms_value(&row, start + k, storage);
    for (ptrdiff_t k = 0; k < count; k++) {
        const int64_t j = ms_column(&row, start + k, storage);
        /* Vector units multiply 32 bits by 32 at once, but not 64 by 64. */
        const ptrdiff_t small = (ptrdiff_t)((uint64_t)(uint32_t)j * (uint32_t)stride);
        part->places[k] = (storage & MS_LAYOUT) == MS_CSR32 ? small : j * stride;
    }
    part->count = count;
}

static void unpack(const ms_row *row, int storage, ptrdiff_t start, ptrdiff_t stride, piece *part) {
#define CASE(known) case known: unpack_from(*row, known, start, stride, part); break;
    switch (storage) { MS_FOR_EACH_STORAGE(CASE) }
#undef CASE
}

/* How a table is read. All but the numbers are known when the code is compiled. */
typedef struct {
    const void *numbers;
    const number *threshold; /* or NULL */
    int floats, n_packs;
} reading;

/* A table starts on a cache line. */
MS_INLINE void prefetch_packs(reading from, ptrdiff_t place) {
    const ptrdiff_t size = from.floats ? sizeof(float) : sizeof(number);
    for (ptrdiff_t byte = 0; byte < from.n_packs * PACK * size; byte += 64)
        ms_prefetch((const char *)from.numbers + place * size + byte);
}

MS_INLINE void add_entry(pack *sums, reading from, number value, ptrdiff_t first) {
    for (int p = 0; p < from.n_packs; p++) {
        const ptrdiff_t place = first + p * PACK;
        pack weights = from.floats ? load_floats((const float *)from.numbers + place)
                                   : load((const number *)from.numbers + place);
        if (from.threshold) weights = soft_threshold(weights, *from.threshold);
        sums[p] = multiply_add(repeated(value), weights, sums[p]);
    }
}

MS_INLINE int is_short(const ms_row *row, int storage) {
    return (storage & MS_LAYOUT) == MS_CSR32 && row->length <= SHORT;
}

/* The processor asks for all of a short row's weights at once, without help. */
MS_INLINE void sum_short(pack *sums, ms_row row, int storage, ptrdiff_t stride, reading from,
                         const ms_row *upcoming) {
    if (upcoming->length > 0)
        for (int third = 0; third <= 3; third++)
            ms_prefetch_entry(upcoming, (upcoming->length - 1) * third / 3, storage);
    for (ptrdiff_t k = 0; k < row.length; k++)
        add_entry(sums, from, (number)ms_value(&row, k, storage), ms_column(&row, k, storage) * stride);
}

MS_INLINE void sum_pieces(pack *sums, const ms_row *row, int storage, ptrdiff_t stride, reading from,
                          const ms_row *upcoming) {
    const int scattered = ms_is_sparse(storage);
    const ptrdiff_t n_upcoming =
        upcoming->length < MS_PREFETCH_ENTRIES ? upcoming->length : MS_PREFETCH_ENTRIES;
    const ptrdiff_t value_size = upcoming->stride, index_size = scattered ? ms_index_size(storage) : 0;
    const char *next_values = upcoming->values, *next_indices = scattered ? upcoming->indices : next_values;
    ptrdiff_t n_fetched = 0;
    piece part;
    for (ptrdiff_t start = 0; start < row->length; start += PIECE) {
        unpack(row, storage, start, stride, &part);
        for (int k = 0; k < AHEAD && scattered; k++) {
            part.places[part.count + k] = 0;
            prefetch_packs(from, part.places[k]);
        }
        ptrdiff_t k = 0;
        for (; k + 8 <= part.count; k += 8) {
            if (n_fetched < n_upcoming) {
                ms_prefetch(next_values + n_fetched * value_size);
                ms_prefetch(next_indices + n_fetched * index_size);
                n_fetched += 8;
            }
            if (scattered)
                for (int e = 0; e < 8; e++) prefetch_packs(from, part.places[k + e + AHEAD]);
            for (int e = 0; e < 8; e++) add_entry(sums, from, part.values[k + e], part.places[k + e]);
        }
        for (; k < part.count; k++) add_entry(sums, from, part.values[k], part.places[k]);
    }
    for (; n_fetched < n_upcoming; n_fetched += 8) ms_prefetch_entry(upcoming, n_fetched, storage);
}

MS_INLINE void dot_packs(const ms_row *row, int storage, ptrdiff_t stride, reading from,
                         double *products, const ms_row *upcoming) {
    const int n_packs = from.n_packs;
    pack sums[MOST_PACKS];
    for (int p = 0; p < n_packs; p++) sums[p] = repeated(0);
    if (!is_short(row, storage)) sum_pieces(sums, row, storage, stride, from, upcoming);
    else if (storage & MS_FLOAT32) sum_short(sums, *row, MS_CSR32 | MS_FLOAT32, stride, from, upcoming);
    else sum_short(sums, *row, MS_CSR32, stride, from, upcoming);
    number result[MS_MAX_OUTPUTS];
    for (int p = 0; p < n_packs; p++) store(result + p * PACK, sums[p]);
    for (int k = 0; k < n_packs * PACK; k++) products[k] = result[k];
}

#define DOT(...) \
    dot_packs(row, storage, table->stride, (reading){table->numbers, __VA_ARGS__}, products, upcoming)

static void dot(const ms_row *row, int storage, const ms_table *table, double threshold,
                double *products, const ms_row *upcoming) {
    const number by = (number)threshold;
#define CASE(n_packs)                        \
    case n_packs:                            \
        if (threshold) DOT(&by, 0, n_packs); \
        else DOT(NULL, 0, n_packs);          \
        break;
    switch (table->width / PACK) { FOR_EACH_COUNT(CASE) }
#undef CASE
}

static void dot_float32(const ms_row *row, int storage, const ms_table *table, double *products,
                        const ms_row *upcoming) {
#ifdef MS_SINGLE
    dot(row, storage, table, 0, products, upcoming);
#else
#define CASE(n_packs) case n_packs: DOT(NULL, 1, n_packs); break;
    switch (table->width / PACK) { CASE(2) CASE(4) CASE(6) CASE(8) }
#undef CASE
#endif
}

MS_INLINE void move_entry(number *numbers, const piece *part, ptrdiff_t k, pack multiple) {
    number *weights = numbers + part->places[k];
    store(weights, multiply_add(repeated(part->values[k]), multiple, load(weights)));
}

MS_INLINE void add_short(ms_row row, int storage, ms_table table, const double *factors, int n_packs) {
    pack multiples[MOST_PACKS];
    for (int p = 0; p < n_packs; p++) multiples[p] = load_doubles(factors + p * PACK);
    for (ptrdiff_t k = 0; k < row.length; k++) {
        const pack value = repeated((number)ms_value(&row, k, storage));
        number *weights = (number *)table.numbers + ms_column(&row, k, storage) * table.stride;
        for (int p = 0; p < n_packs; p++)
            store(weights + p * PACK, multiply_add(value, multiples[p], load(weights + p * PACK)));
    }
}

/* A row moves few outputs, as a rule, so a long one visits only the packs that have one. */
static void add(const ms_row *row, int storage, const ms_table *table, const double *factors) {
    int moving[MOST_PACKS], n_moving = 0;
    for (int first = 0; first < table->width; first += PACK) {
        moving[n_moving] = first;
        n_moving += any(load_doubles(factors + first));
    }
    if (n_moving && is_short(row, storage)) {
#define CASE(n_packs)                                                                               \
    case n_packs:                                                                                   \
        if (storage & MS_FLOAT32) add_short(*row, MS_CSR32 | MS_FLOAT32, *table, factors, n_packs); \
        else add_short(*row, MS_CSR32, *table, factors, n_packs);                                   \
        return;
        switch (table->width / PACK) { FOR_EACH_COUNT(CASE) }
#undef CASE
    }
    piece part;
    for (ptrdiff_t start = 0; start < row->length && n_moving; start += PIECE) {
        unpack(row, storage, start, table->stride, &part);
        const ptrdiff_t count = part.count;
        for (int p = 0; p < n_moving; p++) {
            const pack multiple = load_doubles(factors + moving[p]);
            number *numbers = (number *)table->numbers + moving[p];
            ptrdiff_t k = 0;
            for (; k + 4 <= count; k += 4)
                for (int e = 0; e < 4; e++) move_entry(numbers, &part, k + e, multiple);
            for (; k < count; k++) move_entry(numbers, &part, k, multiple);
        }
    }
}

const ms_table_ops TABLE = {dot, add, dot_float32};
