/* A row in a diagonal metric: its values, less their columns' offsets, times their columns' scales. */
#ifndef MS_METRIC_H
#define MS_METRIC_H

#include "row.h"

typedef struct {
    const float *scales;
    const double *offsets; /* NULL if all are zero; else each row must store every such column once */
    double *scaled;        /* room for the longest row */
    double *centred;       /* the same, if there are offsets */
} ms_metric;

MS_INLINE double ms_scale_entry(const ms_row *row, ptrdiff_t k, const ms_metric *metric, int centring,
                                int storage) {
    const int64_t j = ms_column(row, k, storage);
    double value = ms_value(row, k, storage);
    if (centring) metric->centred[k] = value -= metric->offsets[j];
    return value * (metric->scaled[k] = value * metric->scales[j]);
}

MS_INLINE double ms_scale_entries(ms_row row, ms_metric metric, int centring, int storage) {
    double sums[4] = {0, 0, 0, 0};
    ptrdiff_t k = 0;
    for (; k + 4 <= row.length; k += 4)
        for (int lane = 0; lane < 4; lane++)
            sums[lane] += ms_scale_entry(&row, k + lane, &metric, centring, storage);
    for (; k < row.length; k++) sums[0] += ms_scale_entry(&row, k, &metric, centring, storage);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* The storage of a row whose values have been written to an array of doubles. */
MS_INLINE int ms_scaled_storage(int storage) {
    return ms_is_sparse(storage) ? storage & MS_LAYOUT : MS_DENSE;
}

/* Point `scaled` at the row's scaled values, and with offsets `row` itself at its centred ones.
 * Returns the sum of their products: the row's squared length in the metric, unless columns repeat. */
static inline double ms_scale_row(ms_row *row, int storage, const ms_metric *metric, ms_row *scaled) {
    const ms_row given = *row;
    *scaled = (ms_row){(const char *)metric->scaled, given.indices, given.length, sizeof(double)};
    if (metric->offsets) *row = *scaled, row->values = (const char *)metric->centred;
#define CASE(known)                                                         \
    case known:                                                             \
        return metric->offsets ? ms_scale_entries(given, *metric, 1, known) \
                               : ms_scale_entries(given, *metric, 0, known);
    switch (storage) { MS_FOR_EACH_STORAGE(CASE) }
#undef CASE
    return 0;
}

#endif
