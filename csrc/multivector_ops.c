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
    AHEAD = 16,  /* entries by which the fetching of weights leads */
};

#ifdef MS_AVX2
#include <immintrin.h>
#define TABLE NAME(avx2)

typedef REGISTER pack;

MS_INLINE pack repeated(number value) { return AVX(set1)(value); }
MS_INLINE pack load(const number *p) { return AVX(loadu)(p); }
MS_INLINE void store(number *p, pack a) { AVX(storeu)(p, a); }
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

/* A cache line holds two packs, and a table starts on one. */
MS_INLINE void prefetch_packs(const number *weights, int n_packs) {
    for (int p = 0; p < n_packs; p += 2) ms_prefetch(weights + p * PACK);
}

MS_INLINE void add_entry(pack *sums, const number *numbers, const piece *part, ptrdiff_t k,
                         const number *threshold, int n_packs) {
    const pack value = repeated(part->values[k]);
    for (int p = 0; p < n_packs; p++) {
        const pack weights = load(numbers + part->places[k] + p * PACK);
        sums[p] = multiply_add(value, threshold ? soft_threshold(weights, *threshold) : weights, sums[p]);
    }
}

MS_INLINE void dot_packs(const ms_row *row, int storage, const ms_table *table, const number *threshold,
                         double *products, const ms_row *upcoming, int n_packs) {
    const number *numbers = table->numbers;
    const int scattered = ms_is_sparse(storage);
    const ptrdiff_t n_upcoming =
        upcoming->length < MS_PREFETCH_ENTRIES ? upcoming->length : MS_PREFETCH_ENTRIES;
    const ptrdiff_t value_size = upcoming->stride, index_size = scattered ? ms_index_size(storage) : 0;
    const char *next_values = upcoming->values, *next_indices = scattered ? upcoming->indices : next_values;
    ptrdiff_t n_fetched = 0;
    pack sums[MOST_PACKS];
    piece part;
    for (int p = 0; p < n_packs; p++) sums[p] = repeated(0);
    for (ptrdiff_t start = 0; start < row->length; start += PIECE) {
        unpack(row, storage, start, table->stride, &part);
        for (int k = 0; k < AHEAD && scattered; k++) {
            part.places[part.count + k] = 0;
            prefetch_packs(numbers + part.places[k], n_packs);
        }
        ptrdiff_t k = 0;
        for (; k + 8 <= part.count; k += 8) {
            if (n_fetched < n_upcoming) {
                ms_prefetch(next_values + n_fetched * value_size);
                ms_prefetch(next_indices + n_fetched * index_size);
                n_fetched += 8;
            }
            if (scattered)
                for (int e = 0; e < 8; e++) prefetch_packs(numbers + part.places[k + e + AHEAD], n_packs);
            for (int e = 0; e < 8; e++) add_entry(sums, numbers, &part, k + e, threshold, n_packs);
        }
        for (; k < part.count; k++) add_entry(sums, numbers, &part, k, threshold, n_packs);
    }
    for (; n_fetched < n_upcoming; n_fetched += 8) ms_prefetch_entry(upcoming, n_fetched, storage);
    number result[MS_MAX_OUTPUTS];
    for (int p = 0; p < n_packs; p++) store(result + p * PACK, sums[p]);
    for (int k = 0; k < n_packs * PACK; k++) products[k] = result[k];
}

static void dot(const ms_row *row, int storage, const ms_table *table, double threshold,
                double *products, const ms_row *upcoming) {
    const number by = (number)threshold;
#define CASE(n_packs)                                                                    \
    case n_packs:                                                                        \
        if (threshold) dot_packs(row, storage, table, &by, products, upcoming, n_packs); \
        else dot_packs(row, storage, table, NULL, products, upcoming, n_packs);          \
        break;
    switch (table->width / PACK) { FOR_EACH_COUNT(CASE) }
#undef CASE
}

MS_INLINE void move_entry(number *numbers, const piece *part, ptrdiff_t k, pack multiple) {
    number *weights = numbers + part->places[k];
    store(weights, multiply_add(repeated(part->values[k]), multiple, load(weights)));
}

/* A row moves few outputs, as a rule, so only the packs that have one are visited. */
static void add(const ms_row *row, int storage, const ms_table *table, const double *factors) {
    number multiples[MS_MAX_OUTPUTS];
    int moving[MOST_PACKS], n_moving = 0;
    for (int first = 0; first < table->width; first += PACK) {
        int any = 0;
        for (int k = first; k < first + PACK; k++) any |= (multiples[k] = (number)factors[k]) != 0;
        if (any) moving[n_moving++] = first;
    }
    piece part;
    for (ptrdiff_t start = 0; start < row->length && n_moving; start += PIECE) {
        unpack(row, storage, start, table->stride, &part);
        const ptrdiff_t count = part.count;
        for (int p = 0; p < n_moving; p++) {
            const pack multiple = load(multiples + moving[p]);
            number *numbers = (number *)table->numbers + moving[p];
            ptrdiff_t k = 0;
            for (; k + 4 <= count; k += 4)
                for (int e = 0; e < 4; e++) move_entry(numbers, &part, k + e, multiple);
            for (; k < count; k++) move_entry(numbers, &part, k, multiple);
        }
    }
}

const ms_table_ops TABLE = {dot, add};
