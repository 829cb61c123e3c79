/* One row of a data matrix, in any supported storage, and the operations on it. */
#ifndef MS_ROW_H
#define MS_ROW_H

#include <stddef.h>

#include "compiler.h"

/* A storage is one layout, plus MS_FLOAT32 if the values are not float64. */
enum { MS_CSR32 = 0, MS_CSR64 = 1, MS_DENSE = 2, MS_STRIDED = 3, MS_LAYOUT = 3, MS_FLOAT32 = 4 };

#define MS_FOR_EACH_STORAGE(X) X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7)

/* Past this many entries of a row, the processor's own prefetcher keeps up. */
#define MS_PREFETCH_ENTRIES 512

typedef struct {
    const char *values;
    const char *indices; /* sparse layouts only; may be unsorted and may repeat */
    ptrdiff_t length;
    ptrdiff_t stride; /* bytes from one value to the next */
} ms_row;

/* Weights that are read for one sparse row, and then perhaps changed. */
typedef struct {
    void *values; /* floats if `float32`, and otherwise doubles */
    int float32;
    const float *scales; /* of the columns; NULL if all are 1 */
    void *gathered;      /* room for as many weights as the longest row has entries */
} ms_weights;

typedef struct {
    /* <row, w>. Unless `upcoming` is NULL, that row is fetched into the cache meanwhile. */
    double (*dot)(const ms_row *row, const double *w, const ms_row *upcoming);
    /* The same, with each weight first moved towards zero by `threshold`, and no further. */
    double (*dot_thresholded)(const ms_row *row, const double *w, double threshold,
                         const ms_row *upcoming);
    /* w += factor * row, fetching `upcoming` likewise. */
    void (*add)(const ms_row *row, double factor, double *w, const ms_row *upcoming);
    /* `dot_thresholded` and `add`, for weights in single precision. */
    double (*dot_float32)(const ms_row *row, const float *w, double threshold,
                         const ms_row *upcoming);
    void (*add_float32)(const ms_row *row, double factor, float *w, const ms_row *upcoming);
    /* The sum of the squared stored values; *ascending tells if the columns strictly increase. */
    double (*scan)(const ms_row *row, int *ascending);
    /* For a sparse row in which no column repeats, and an `upcoming` that is not NULL.
     * `dot_thresholded` of the scaled row, which also keeps the weights that it reads. If there are
     * scales, *squared_norm is set to the scaled row's product with the row. */
    double (*gather)(const ms_row *row, const ms_weights *w, double threshold,
                     const ms_row *upcoming, double *squared_norm);
    /* `add`, for the row that was gathered last. It saves reading the weights a second time. */
    void (*scatter)(const ms_row *row, double factor, const ms_weights *w, const ms_row *upcoming);
    /* The last two are for passes that take the rows in order, and fetch what lies further on. */
    double (*scan_in_order)(const ms_row *row, int *ascending);
    /* For a sparse row: return <row, w>, and unless `factor` is zero, total += factor * row. */
    double (*dot_and_add)(const ms_row *row, const void *w, int float32, double factor, double *total);
} ms_row_ops;

int ms_cpu_has_avx2(void);

/* Pass a true `avx2` only if ms_cpu_has_avx2(). */
const ms_row_ops *ms_select_row_ops(int storage, int avx2);

MS_INLINE int ms_is_sparse(int storage) { return (storage & MS_LAYOUT) <= MS_CSR64; }

MS_INLINE ptrdiff_t ms_index_size(int storage) {
    return (storage & MS_LAYOUT) == MS_CSR32 ? 4 : 8;
}

MS_INLINE const char *ms_value_address(const ms_row *row, ptrdiff_t k, int storage) {
    if ((storage & MS_LAYOUT) == MS_STRIDED) return row->values + k * row->stride;
    return row->values + k * (storage & MS_FLOAT32 ? 4 : 8);
}

/* The value of the k-th stored entry. */
MS_INLINE double ms_value(const ms_row *row, ptrdiff_t k, int storage) {
    const char *address = ms_value_address(row, k, storage);
    return storage & MS_FLOAT32 ? *(const float *)address : *(const double *)address;
}

/* The column of the k-th stored entry. */
MS_INLINE int64_t ms_column(const ms_row *row, ptrdiff_t k, int storage) {
    if (!ms_is_sparse(storage)) return k;
    if ((storage & MS_LAYOUT) == MS_CSR32) return ((const int32_t *)row->indices)[k];
    return ((const int64_t *)row->indices)[k];
}

/* Start loading the k-th stored entry into the cache. It may lie beyond the row. */
MS_INLINE void ms_prefetch_entry(const ms_row *row, ptrdiff_t k, int storage) {
    ms_prefetch(ms_value_address(row, k, storage));
    if (ms_is_sparse(storage)) ms_prefetch(row->indices + k * ms_index_size(storage));
}

#endif
