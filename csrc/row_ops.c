/* The row operations. Each is written once; `storage` is a constant wherever it is inlined. */
#include <string.h>

#include "quad.h"
#include "row.h"

MS_INLINE quad load_values(const ms_row *row, ptrdiff_t k, int storage) {
    if ((storage & MS_LAYOUT) == MS_STRIDED)
        return quad_of(ms_value(row, k, storage), ms_value(row, k + 1, storage),
                       ms_value(row, k + 2, storage), ms_value(row, k + 3, storage));
    if (storage & MS_FLOAT32) return quad_load_floats((const float *)row->values + k);
    return quad_load((const double *)row->values + k);
}

MS_INLINE void load_columns(const ms_row *row, ptrdiff_t k, int64_t *columns, int storage) {
#ifdef MS_AVX2
    /* Loads are what these loops run out of, so each takes two indices. x86 is little-endian. */
    if ((storage & MS_LAYOUT) == MS_CSR32) {
        for (int lane = 0; lane < 4; lane += 2) {
            uint64_t pair;
            memcpy(&pair, row->indices + 4 * (k + lane), sizeof pair);
            columns[lane] = (uint32_t)pair, columns[lane + 1] = (int64_t)(pair >> 32);
        }
        return;
    }
#endif
    for (int lane = 0; lane < 4; lane++) columns[lane] = ms_column(row, k + lane, storage);
}

/* The weights are doubles or floats. */
enum { FLOAT64, FLOAT32 };

MS_INLINE double weight(const void *w, int64_t j, int kind) {
    return kind == FLOAT32 ? ((const float *)w)[j] : ((const double *)w)[j];
}

/* Four scalar loads, because a gather instruction measured slower. */
MS_INLINE quad load_weights(const ms_row *row, ptrdiff_t k, const void *w, int kind, int storage) {
    const float *floats = w;
    const double *doubles = w;
    if (!ms_is_sparse(storage)) return kind == FLOAT32 ? quad_load_floats(floats + k) : quad_load(doubles + k);
    int64_t j[4];
    load_columns(row, k, j, storage);
    if (kind == FLOAT32) return quad_of_floats(floats[j[0]], floats[j[1]], floats[j[2]], floats[j[3]]);
    return quad_of(doubles[j[0]], doubles[j[1]], doubles[j[2]], doubles[j[3]]);
}

/* Fetch what a loop over `length` entries will not reach. Returns the last entry worth fetching. */
MS_INLINE ptrdiff_t prefetch_rest(const ms_row *upcoming, ptrdiff_t length, int storage) {
    ptrdiff_t last =
        (upcoming->length < MS_PREFETCH_ENTRIES ? upcoming->length : MS_PREFETCH_ENTRIES) - 1;
    ptrdiff_t rest = length < 8 ? 0 : (length + 7) & ~(ptrdiff_t)7;
    for (; rest < last; rest += 8) ms_prefetch_entry(upcoming, rest, storage);
    ms_prefetch_entry(upcoming, last, storage);
    return last;
}

MS_INLINE quad thresholded_weights(const ms_row *row, ptrdiff_t k, const void *w, int kind,
                              const double *threshold, int storage) {
    quad weights = load_weights(row, k, w, kind, storage);
    return threshold ? quad_soft_threshold(weights, *threshold) : weights;
}

/* Sparse loops wait on memory, so gather instructions and huge pages gain nothing here.
 * Prefetches are spread through the loop: a burst of them fills the miss queue and stalls. */
MS_INLINE double dot_ahead(const ms_row *row, const void *w, int kind, const double *threshold,
                           const ms_row *upcoming, int storage) {
    static const double counted[16] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
    const ptrdiff_t length = row->length;
    ptrdiff_t k = 0, last = upcoming ? prefetch_rest(upcoming, length, storage) : 0;
    if (length < 8) {
        double total = 0;
        for (; k < length; k++) {
            double value = weight(w, ms_column(row, k, storage), kind);
            total += ms_value(row, k, storage) * (threshold ? soft_threshold(value, *threshold) : value);
        }
        return total;
    }
    quad even = quad_of(0, 0, 0, 0), odd = even;
    for (; k + 8 < length; k += 8) {
        if (upcoming) ms_prefetch_entry(upcoming, k < last ? k : last, storage);
        even = quad_multiply_add(load_values(row, k, storage),
                                 thresholded_weights(row, k, w, kind, threshold, storage), even);
        odd = quad_multiply_add(load_values(row, k + 4, storage),
                                thresholded_weights(row, k + 4, w, kind, threshold, storage), odd);
    }
    if (upcoming) ms_prefetch_entry(upcoming, k < last ? k : last, storage);
    /* The last eight entries, less those already summed: a loop's end would be mispredicted. */
    const double *mask = counted + (length - k);
    k = length - 8;
    even = quad_multiply_add(quad_multiply(load_values(row, k, storage), quad_load(mask)),
                             thresholded_weights(row, k, w, kind, threshold, storage), even);
    odd = quad_multiply_add(quad_multiply(load_values(row, k + 4, storage), quad_load(mask + 4)),
                            thresholded_weights(row, k + 4, w, kind, threshold, storage), odd);
    return quad_total(even, odd);
}

MS_INLINE double dot(const ms_row *row, const void *w, int kind, const double *threshold,
                     const ms_row *upcoming, int storage) {
    if (upcoming && upcoming->length) return dot_ahead(row, w, kind, threshold, upcoming, storage);
    return dot_ahead(row, w, kind, threshold, NULL, storage);
}

/* Add four entries from the k-th on. */
MS_INLINE void add_four(const ms_row *row, ptrdiff_t k, double factor, void *w, int kind, int storage) {
    const quad factors = quad_of(factor, factor, factor, factor);
    if (!ms_is_sparse(storage) && kind == FLOAT64) {
        double *place = (double *)w + k;
        quad_store(place, quad_multiply_add(factors, load_values(row, k, storage), quad_load(place)));
        return;
    }
    /* One weight at a time, because a column may repeat. */
    int64_t columns[4];
    load_columns(row, k, columns, storage);
    if (kind == FLOAT32) {
        float terms[4];
        quad_store_floats(terms, quad_multiply(factors, load_values(row, k, storage)));
        for (int lane = 0; lane < 4; lane++) ((float *)w)[columns[lane]] += terms[lane];
    } else {
        double terms[4];
        for (int lane = 0; lane < 4; lane++) terms[lane] = factor * ms_value(row, k + lane, storage);
        for (int lane = 0; lane < 4; lane++) ((double *)w)[columns[lane]] += terms[lane];
    }
}

MS_INLINE void add(ms_row row, double factor, void *w, const ms_row *upcoming, int kind, int storage) {
    const ms_row ahead = upcoming && upcoming->length ? *upcoming : row;
    ptrdiff_t k = 0;
    for (; k + 8 <= row.length; k += 8) {
        ms_prefetch_entry(&ahead, k < ahead.length ? k : 0, storage);
        add_four(&row, k, factor, w, kind, storage);
        add_four(&row, k + 4, factor, w, kind, storage);
    }
    if (k + 4 <= row.length) {
        add_four(&row, k, factor, w, kind, storage);
        k += 4;
    }
    for (; k < row.length; k++) {
        const int64_t j = ms_column(&row, k, storage);
        const double term = factor * ms_value(&row, k, storage);
        if (kind == FLOAT32) ((float *)w)[j] += (float)term;
        else ((double *)w)[j] += term;
    }
}

MS_INLINE int is_ascending(const ms_row *row, int storage) {
    int disorder = 0;
    /* Each width has its own loop so that the comparisons vectorise at that width. */
    if ((storage & MS_LAYOUT) == MS_CSR32) {
        const int32_t *columns = (const int32_t *)row->indices;
        for (ptrdiff_t k = 1; k < row->length; k++) disorder |= columns[k] <= columns[k - 1];
    } else if ((storage & MS_LAYOUT) == MS_CSR64) {
        const int64_t *columns = (const int64_t *)row->indices;
        for (ptrdiff_t k = 1; k < row->length; k++) disorder |= columns[k] <= columns[k - 1];
    }
    return !disorder;
}

MS_INLINE double sum_of_squares(const ms_row *row, int storage) {
    quad even = quad_of(0, 0, 0, 0), odd = even;
    ptrdiff_t k = 0;
    for (; k + 8 <= row->length; k += 8) {
        quad first = load_values(row, k, storage), second = load_values(row, k + 4, storage);
        even = quad_multiply_add(first, first, even);
        odd = quad_multiply_add(second, second, odd);
    }
    double tail = 0;
    for (; k < row->length; k++) tail += ms_value(row, k, storage) * ms_value(row, k, storage);
    return quad_total(even, odd) + tail;
}

#define DEFINE(storage)                                                                            \
    static double dot_##storage(const ms_row *row, const double *w, const ms_row *upcoming) {      \
        return dot(row, w, FLOAT64, NULL, upcoming, storage);                                      \
    }                                                                                              \
    static double dot_thresholded_##storage(const ms_row *row, const double *w, double threshold,  \
                                            const ms_row *upcoming) {                              \
        return dot(row, w, FLOAT64, &threshold, upcoming, storage);                                \
    }                                                                                              \
    static void add_##storage(const ms_row *row, double factor, double *w,                         \
                              const ms_row *upcoming) {                                            \
        add(*row, factor, w, upcoming, FLOAT64, storage);                                          \
    }                                                                                              \
    static double dot_float32_##storage(const ms_row *row, const float *w, double threshold,       \
                                        const ms_row *upcoming) {                                  \
        if (threshold) return dot(row, w, FLOAT32, &threshold, upcoming, storage);                 \
        return dot(row, w, FLOAT32, NULL, upcoming, storage);                                      \
    }                                                                                              \
    static void add_float32_##storage(const ms_row *row, double factor, float *w,                  \
                                      const ms_row *upcoming) {                                    \
        add(*row, factor, w, upcoming, FLOAT32, storage);                                          \
    }                                                                                              \
    static double scan_##storage(const ms_row *row, int *ascending) {                              \
        *ascending = is_ascending(row, storage);                                                   \
        return sum_of_squares(row, storage);                                                       \
    }
MS_FOR_EACH_STORAGE(DEFINE)

#define ENTRY(storage)                                                                             \
    {dot_##storage, dot_thresholded_##storage, add_##storage, dot_float32_##storage,               \
     add_float32_##storage, scan_##storage},
#ifdef MS_AVX2
const ms_row_ops ms_row_ops_avx2[] = {MS_FOR_EACH_STORAGE(ENTRY)};
#else
const ms_row_ops ms_row_ops_portable[] = {MS_FOR_EACH_STORAGE(ENTRY)};
#endif
