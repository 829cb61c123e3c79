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
    AHEAD = 24,  /* entries by which the fetching of weights leads */
};

#ifdef MS_AVX2
#include <immintrin.h>
#define TABLE NAME(avx2)
#define DIRECT 1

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
#define DIRECT 0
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
    ptrdiff_t places[PIECE];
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

/* Entries to loop over: those of an unpacked piece, or else of a row whose storage is known when the
 * code is compiled. */
typedef struct {
    const piece *unpacked;
    ms_row row;
    int storage;
    ptrdiff_t count, stride;
} entries;

enum { UNPACKED = -1 };

MS_INLINE number value_of(entries all, ptrdiff_t k) {
    return all.storage == UNPACKED ? all.unpacked->values[k] : (number)ms_value(&all.row, k, all.storage);
}

MS_INLINE ptrdiff_t place_of(entries all, ptrdiff_t k) {
    if (all.storage == UNPACKED) return all.unpacked->places[k];
    return ms_column(&all.row, k, all.storage) * all.stride;
}

/* Call `work(entries, storage)` on the row's parts. If `direct`, the commonest storages are read where
 * they lie. That is a quarter quicker, and takes three times as long to compile. */
#define FOR_EACH_PART(work, row, storage, stride, direct)                            \
    enum { FLOATS = MS_CSR32 | MS_FLOAT32 };                                         \
    if (direct && storage == MS_CSR32)                                               \
        work(((entries){NULL, *row, MS_CSR32, row->length, stride}), MS_CSR32);      \
    else if (direct && storage == FLOATS)                                            \
        work(((entries){NULL, *row, FLOATS, row->length, stride}), FLOATS);          \
    else                                                                             \
        for (ptrdiff_t start = 0; start < row->length; start += PIECE) {             \
            piece part;                                                              \
            unpack(row, storage, start, stride, &part);                              \
            work(((entries){&part, *row, UNPACKED, part.count, stride}), storage);   \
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

MS_INLINE void sum_entries(pack *sums, entries row, reading from, const ms_row *upcoming, int storage) {
    ptrdiff_t k = 0, n_fetched = 0;
    const ptrdiff_t n_upcoming =
        upcoming->length < MS_PREFETCH_ENTRIES ? upcoming->length : MS_PREFETCH_ENTRIES;
    const int scattered = ms_is_sparse(storage);
    /* The processor asks for all of a short row's weights at once, without help. */
    if (row.count > SHORT) {
        for (int e = 0; e < AHEAD && scattered; e++) prefetch_packs(from, place_of(row, e));
        for (; k + 8 + AHEAD <= row.count; k += 8) {
            if (n_fetched < n_upcoming) ms_prefetch_entry(upcoming, n_fetched, storage), n_fetched += 8;
            for (int e = 0; e < 8; e++) {
                if (scattered) prefetch_packs(from, place_of(row, k + e + AHEAD));
                add_entry(sums, from, value_of(row, k + e), place_of(row, k + e));
            }
        }
        for (ptrdiff_t e = k + AHEAD; e < row.count && scattered; e++) prefetch_packs(from, place_of(row, e));
    }
    for (; k < row.count; k++) add_entry(sums, from, value_of(row, k), place_of(row, k));
    for (; n_fetched < n_upcoming; n_fetched += 24)
        for (ptrdiff_t e = n_fetched; e < n_fetched + 24; e += 8)
            ms_prefetch_entry(upcoming, e < n_upcoming ? e : n_upcoming - 1, storage);
}

MS_INLINE void dot_packs(const ms_row *row, int storage, ptrdiff_t stride, reading from,
                         double *products, const ms_row *upcoming) {
    const int n_packs = from.n_packs;
    ms_row next = *upcoming;
    pack sums[MOST_PACKS];
    for (int p = 0; p < n_packs; p++) sums[p] = repeated(0);
#define SUM(part, known) sum_entries(sums, part, from, &next, known), next.length = 0
    FOR_EACH_PART(SUM, row, storage, stride, DIRECT && !from.threshold)
#undef SUM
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

MS_INLINE void move_entry(number *numbers, entries row, ptrdiff_t k, const pack *multiples, int n_packs) {
    const pack value = repeated(value_of(row, k));
    number *weights = numbers + place_of(row, k);
    for (int p = 0; p < n_packs; p++)
        store(weights + p * PACK, multiply_add(value, multiples[p], load(weights + p * PACK)));
}

MS_INLINE void move_packs(number *numbers, entries row, const double *factors, int n_packs) {
    pack multiples[MOST_PACKS];
    ptrdiff_t k = 0;
    for (int p = 0; p < n_packs; p++) multiples[p] = load_doubles(factors + p * PACK);
    if (n_packs <= 2 && row.count > SHORT)
        for (; k + 4 <= row.count; k += 4)
            for (int e = 0; e < 4; e++) move_entry(numbers, row, k + e, multiples, n_packs);
    for (; k < row.count; k++) move_entry(numbers, row, k, multiples, n_packs);
}

/* A row moves few outputs, as a rule, so a long one visits only the packs that have one. */
MS_INLINE void move_entries(const ms_table *table, entries row, const double *factors, const int *moving,
                            int n_moving) {
    number *numbers = table->numbers;
    if (row.count > SHORT && n_moving * PACK < table->width) {
        for (int p = 0; p < n_moving; p++) move_packs(numbers + moving[p], row, factors + moving[p], 1);
        return;
    }
#define CASE(n_packs) case n_packs: move_packs(numbers, row, factors, n_packs); break;
    switch (table->width / PACK) { FOR_EACH_COUNT(CASE) }
#undef CASE
}

static void add(const ms_row *row, int storage, const ms_table *table, const double *factors) {
    int moving[MOST_PACKS], n_moving = 0;
    for (int first = 0; first < table->width; first += PACK) {
        moving[n_moving] = first;
        n_moving += any(load_doubles(factors + first));
    }
    if (n_moving == 0) return;
#define MOVE(part, known) move_entries(table, part, factors, moving, n_moving)
    FOR_EACH_PART(MOVE, row, storage, table->stride, DIRECT)
#undef MOVE
}

const ms_table_ops TABLE = {dot, add, dot_float32};
