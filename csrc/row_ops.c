/* The row operations. Each is written once; `storage` is a constant wherever it is inlined. */
#include <string.h>

#include "quad.h"
#include "row.h"

/* A loop over a row's last few entries would end in a mispredicted branch. So the last eight are
 * taken at once. If r of them remain, the mask that starts at NOT_YET + r is zero for the others. */
static const double NOT_YET[16] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};

/* A pass in order fetches so many entries ahead. The processor's own prefetcher stops at each page. */
enum { PASS_AHEAD = 384 };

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
MS_INLINE quad weights_at(const void *w, const int64_t *j, int kind) {
    const float *floats = w;
    const double *doubles = w;
    if (kind == FLOAT32) return quad_of_floats(floats[j[0]], floats[j[1]], floats[j[2]], floats[j[3]]);
    return quad_of(doubles[j[0]], doubles[j[1]], doubles[j[2]], doubles[j[3]]);
}

MS_INLINE quad load_weights(const ms_row *row, ptrdiff_t k, const void *w, int kind, int storage) {
    const float *floats = w;
    const double *doubles = w;
    if (!ms_is_sparse(storage)) return kind == FLOAT32 ? quad_load_floats(floats + k) : quad_load(doubles + k);
    int64_t j[4];
    load_columns(row, k, j, storage);
    return weights_at(w, j, kind);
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
    const double *mask = NOT_YET + (length - k);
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

/* Add four entries from the k-th on, each times its own factor. */
MS_INLINE void add_four(const ms_row *row, ptrdiff_t k, quad factors, void *w, int kind, int storage) {
    if (!ms_is_sparse(storage) && kind == FLOAT64) {
        double *place = (double *)w + k;
        quad_store(place, quad_multiply_add(factors, load_values(row, k, storage), quad_load(place)));
        return;
    }
    /* One weight at a time, because a column may repeat. */
    const quad products = quad_multiply(factors, load_values(row, k, storage));
    int64_t columns[4];
    load_columns(row, k, columns, storage);
    if (kind == FLOAT32) {
        float terms[4];
        quad_store_floats(terms, products);
        for (int lane = 0; lane < 4; lane++) ((float *)w)[columns[lane]] += terms[lane];
    } else {
        double terms[4];
        quad_store(terms, products);
        for (int lane = 0; lane < 4; lane++) ((double *)w)[columns[lane]] += terms[lane];
    }
}

MS_INLINE void add(ms_row row, double factor, void *w, const ms_row *upcoming, int kind, int storage) {
    const ms_row ahead = upcoming && upcoming->length ? *upcoming : row;
    const quad factors = quad_of(factor, factor, factor, factor);
    ptrdiff_t k = 0;
    for (; k + 8 <= row.length; k += 8) {
        ms_prefetch_entry(&ahead, k < ahead.length ? k : 0, storage);
        add_four(&row, k, factors, w, kind, storage);
        add_four(&row, k + 4, factors, w, kind, storage);
    }
    if (ms_is_sparse(storage) && row.length > 8 && k < row.length) {
        const double *mask = NOT_YET + (row.length - k);
        add_four(&row, row.length - 8, quad_multiply(factors, quad_load(mask)), w, kind, storage);
        add_four(&row, row.length - 4, quad_multiply(factors, quad_load(mask + 4)), w, kind, storage);
        return;
    }
    if (k + 4 <= row.length) {
        add_four(&row, k, factors, w, kind, storage);
        k += 4;
    }
    for (; k < row.length; k++) {
        const int64_t j = ms_column(&row, k, storage);
        const double term = factor * ms_value(&row, k, storage);
        if (kind == FLOAT32) ((float *)w)[j] += (float)term;
        else ((double *)w)[j] += term;
    }
}

/* Return sums + values * weights, for four entries; and add them to `total` unless that is NULL. */
MS_INLINE quad dot_and_add_four(const ms_row *row, ptrdiff_t k, quad values, const void *w, quad sums,
                                double factor, double *total, int kind, int storage) {
    int64_t j[4];
    load_columns(row, k, j, storage);
    sums = quad_multiply_add(values, weights_at(w, j, kind), sums);
    if (total) {
        double terms[4];
        quad_store(terms, quad_multiply(quad_of(factor, factor, factor, factor), values));
        for (int lane = 0; lane < 4; lane++) total[j[lane]] += terms[lane];
    }
    return sums;
}

MS_INLINE double dot_and_add_entries(ms_row row, const void *w, double factor, double *total, int kind,
                                     int storage) {
    quad even = quad_of(0, 0, 0, 0), odd = even, low, high;
    ptrdiff_t k = 0;
    for (; k + 8 < row.length; k += 8) {
        ms_prefetch_entry(&row, k + PASS_AHEAD, storage);
        low = load_values(&row, k, storage), high = load_values(&row, k + 4, storage);
        even = dot_and_add_four(&row, k, low, w, even, factor, total, kind, storage);
        odd = dot_and_add_four(&row, k + 4, high, w, odd, factor, total, kind, storage);
    }
    ms_prefetch_entry(&row, k + PASS_AHEAD, storage);
    const double *mask = NOT_YET + (row.length - k);
    k = row.length - 8;
    low = quad_multiply(load_values(&row, k, storage), quad_load(mask));
    high = quad_multiply(load_values(&row, k + 4, storage), quad_load(mask + 4));
    even = dot_and_add_four(&row, k, low, w, even, factor, total, kind, storage);
    odd = dot_and_add_four(&row, k + 4, high, w, odd, factor, total, kind, storage);
    return quad_total(even, odd);
}

/* In one loop, the two vectors' cache misses overlap. */
MS_INLINE double dot_and_add(ms_row row, const void *w, double factor, double *total, int kind,
                             int storage) {
    if (row.length >= 8 && factor == 0) return dot_and_add_entries(row, w, 0, NULL, kind, storage);
    if (row.length >= 8) return dot_and_add_entries(row, w, factor, total, kind, storage);
    double product = 0;
    ms_prefetch_entry(&row, PASS_AHEAD, storage);
    for (ptrdiff_t k = 0; k < row.length; k++) {
        const int64_t j = ms_column(&row, k, storage);
        product += ms_value(&row, k, storage) * weight(w, j, kind);
        total[j] += factor * ms_value(&row, k, storage);
    }
    return product;
}

/* The sums of a `gather`. */
typedef struct {
    quad product, squared_norm;
} gathered_sums;

MS_INLINE void gather_four(const ms_row *row, ptrdiff_t k, const double *mask, const ms_weights *w,
                           const double *threshold, gathered_sums *sums, int storage) {
    const quad values = load_values(row, k, storage);
    quad weights, factors = mask ? quad_multiply(values, quad_load(mask)) : values;
    int64_t j[4];
    load_columns(row, k, j, storage);
    if (w->float32) {
        const float *floats = w->values;
        weights = quad_keep_floats((float *)w->gathered + k, floats[j[0]], floats[j[1]], floats[j[2]],
                                   floats[j[3]]);
    } else {
        weights = weights_at(w->values, j, FLOAT64);
        quad_store((double *)w->gathered + k, weights);
    }
    if (w->scales) {
        factors = quad_multiply(factors, weights_at(w->scales, j, FLOAT32));
        sums->squared_norm = quad_multiply_add(factors, values, sums->squared_norm);
    }
    if (threshold) weights = quad_soft_threshold(weights, *threshold);
    sums->product = quad_multiply_add(factors, weights, sums->product);
}

MS_INLINE double gather_entries(ms_row row, ms_weights w, const double *threshold, ms_row upcoming,
                                double *squared_norm, int storage) {
    const ptrdiff_t last = prefetch_rest(&upcoming, row.length, storage);
    const quad zeros = quad_of(0, 0, 0, 0);
    gathered_sums even = {zeros, zeros}, odd = even;
    ptrdiff_t k = 0;
    for (; k + 8 < row.length; k += 8) {
        ms_prefetch_entry(&upcoming, k < last ? k : last, storage);
        gather_four(&row, k, NULL, &w, threshold, &even, storage);
        gather_four(&row, k + 4, NULL, &w, threshold, &odd, storage);
    }
    ms_prefetch_entry(&upcoming, k < last ? k : last, storage);
    const double *mask = NOT_YET + (row.length - k);
    gather_four(&row, row.length - 8, mask, &w, threshold, &even, storage);
    gather_four(&row, row.length - 4, mask + 4, &w, threshold, &odd, storage);
    if (w.scales) *squared_norm = quad_total(even.squared_norm, odd.squared_norm);
    return quad_total(even.product, odd.product);
}

/* A row of under eight entries keeps no weights: `scatter` reads them again. */
MS_INLINE double gather_few(const ms_row *row, const ms_weights *w, double threshold,
                            double *squared_norm, int kind, int storage) {
    double product = 0, squares = 0;
    for (ptrdiff_t k = 0; k < row->length; k++) {
        const int64_t j = ms_column(row, k, storage);
        const double value = ms_value(row, k, storage), scaled = w->scales ? value * w->scales[j] : value;
        product += scaled * soft_threshold(weight(w->values, j, kind), threshold);
        squares += scaled * value;
    }
    if (w->scales) *squared_norm = squares;
    return product;
}

/* Each call of `gather_entries` is compiled for its own case. */
MS_INLINE double gather(const ms_row *row, const ms_weights *w, double threshold,
                        const ms_row *upcoming, double *squared_norm, int kind, int storage) {
    const ms_weights scaled = {w->values, kind == FLOAT32, w->scales, w->gathered};
    const ms_weights plain = {w->values, kind == FLOAT32, NULL, w->gathered};
    const ms_row ahead = upcoming->length ? *upcoming : *row;
    if (row->length < 8) {
        if (ahead.length) prefetch_rest(&ahead, 0, storage);
        return gather_few(row, w, threshold, squared_norm, kind, storage);
    }
    if (scaled.scales && threshold)
        return gather_entries(*row, scaled, &threshold, ahead, squared_norm, storage);
    if (scaled.scales) return gather_entries(*row, scaled, NULL, ahead, squared_norm, storage);
    if (threshold) return gather_entries(*row, plain, &threshold, ahead, squared_norm, storage);
    return gather_entries(*row, plain, NULL, ahead, squared_norm, storage);
}

MS_INLINE void scatter_four(const ms_row *row, ptrdiff_t k, quad factors, const ms_weights *w, int kind,
                            int storage) {
    const quad terms = quad_multiply(factors, load_values(row, k, storage));
    int64_t j[4];
    load_columns(row, k, j, storage);
    if (kind == FLOAT32) quad_scatter_float_sums(w->values, j, (const float *)w->gathered + k, terms);
    else quad_scatter_sums(w->values, j, (const double *)w->gathered + k, terms);
}

/* The last eight entries need no mask: a weight that is stored twice has the same value each time. */
MS_INLINE void scatter(ms_row row, double factor, ms_weights w, const ms_row *upcoming, int kind,
                       int storage) {
    const ms_row ahead = upcoming->length ? *upcoming : row;
    const quad factors = quad_of(factor, factor, factor, factor);
    if (row.length < 8) {
        add(row, factor, w.values, NULL, kind, storage);
        return;
    }
    for (ptrdiff_t k = 0; k + 8 < row.length; k += 8) {
        ms_prefetch_entry(&ahead, k < ahead.length ? k : 0, storage);
        scatter_four(&row, k, factors, &w, kind, storage);
        scatter_four(&row, k + 4, factors, &w, kind, storage);
    }
    scatter_four(&row, row.length - 8, factors, &w, kind, storage);
    scatter_four(&row, row.length - 4, factors, &w, kind, storage);
}

/* Whether any of `count` entries from the k-th on has a column no greater than the one before. */
MS_INLINE int any_disorder(const ms_row *row, ptrdiff_t k, ptrdiff_t count, int storage) {
    int disorder = 0;
    if (!ms_is_sparse(storage)) return 0;
#ifdef MS_AVX2
    if ((storage & MS_LAYOUT) == MS_CSR32 && count == 8) {
        const int32_t *columns = (const int32_t *)row->indices + k;
        const __m256i own = _mm256_loadu_si256((const __m256i *)columns);
        const __m256i before = _mm256_loadu_si256((const __m256i *)(columns - 1));
        return ~_mm256_movemask_epi8(_mm256_cmpgt_epi32(own, before));
    }
#endif
    for (ptrdiff_t at = k; at < k + count; at++)
        disorder |= ms_column(row, at, storage) <= ms_column(row, at - 1, storage);
    return disorder;
}

MS_INLINE double scan(ms_row row, int *ascending, int in_order, int storage) {
    const int fetching = in_order && (storage & MS_LAYOUT) != MS_STRIDED;
    quad even = quad_of(0, 0, 0, 0), odd = even;
    int disorder = 0;
    ptrdiff_t k = 0;
    for (; k + 8 < row.length; k += 8) {
        if (fetching) ms_prefetch_entry(&row, k + PASS_AHEAD, storage);
        const quad first = load_values(&row, k, storage), second = load_values(&row, k + 4, storage);
        even = quad_multiply_add(first, first, even);
        odd = quad_multiply_add(second, second, odd);
        disorder |= any_disorder(&row, k + 1, 8, storage);
    }
    if (fetching) ms_prefetch_entry(&row, k + PASS_AHEAD, storage);
    if (k == 0) {
        double total = 0;
        for (; k < row.length; k++) total += ms_value(&row, k, storage) * ms_value(&row, k, storage);
        *ascending = !any_disorder(&row, 1, row.length - 1, storage);
        return total;
    }
    const double *mask = NOT_YET + (row.length - k);
    k = row.length - 8;
    const quad first = load_values(&row, k, storage), second = load_values(&row, k + 4, storage);
    even = quad_multiply_add(quad_multiply(first, quad_load(mask)), first, even);
    odd = quad_multiply_add(quad_multiply(second, quad_load(mask + 4)), second, odd);
    *ascending = !(disorder | any_disorder(&row, k, 8, storage));
    return quad_total(even, odd);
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
        return scan(*row, ascending, 0, storage);                                                  \
    }                                                                                              \
    static double scan_in_order_##storage(const ms_row *row, int *ascending) {                     \
        return scan(*row, ascending, 1, storage);                                                  \
    }
MS_FOR_EACH_STORAGE(DEFINE)

#define DEFINE_SPARSE(storage)                                                                     \
    static double gather_##storage(const ms_row *row, const ms_weights *w, double threshold,       \
                                   const ms_row *upcoming, double *squared_norm) {                 \
        if (!ms_is_sparse(storage)) return 0;                                                      \
        if (w->float32) return gather(row, w, threshold, upcoming, squared_norm, FLOAT32, storage);\
        return gather(row, w, threshold, upcoming, squared_norm, FLOAT64, storage);                \
    }                                                                                              \
    static void scatter_##storage(const ms_row *row, double factor, const ms_weights *w,           \
                                  const ms_row *upcoming) {                                        \
        if (!ms_is_sparse(storage)) return;                                                        \
        if (w->float32) scatter(*row, factor, *w, upcoming, FLOAT32, storage);                     \
        else scatter(*row, factor, *w, upcoming, FLOAT64, storage);                                \
    }                                                                                              \
    static double dot_and_add_##storage(const ms_row *row, const void *w, int float32,             \
                                        double factor, double *total) {                            \
        if (!ms_is_sparse(storage)) return 0;                                                      \
        if (float32) return dot_and_add(*row, w, factor, total, FLOAT32, storage);                 \
        return dot_and_add(*row, w, factor, total, FLOAT64, storage);                              \
    }
MS_FOR_EACH_STORAGE(DEFINE_SPARSE)

#define ENTRY(storage)                                                                             \
    {dot_##storage, dot_thresholded_##storage, add_##storage, dot_float32_##storage,               \
     add_float32_##storage, scan_##storage, gather_##storage, scatter_##storage,                   \
     scan_in_order_##storage, dot_and_add_##storage},
#ifdef MS_AVX2
const ms_row_ops ms_row_ops_avx2[] = {MS_FOR_EACH_STORAGE(ENTRY)};
#else
const ms_row_ops ms_row_ops_portable[] = {MS_FOR_EACH_STORAGE(ENTRY)};
#endif
