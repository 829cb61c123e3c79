/* One row against several weight vectors, or outputs, at once: a sparse-times-dense product.
 *
 * A table has `width` numbers for each column of the data: that column's weight in each output.
 * They fill a multiple of MS_PACK_BYTES, and are at most MS_MAX_OUTPUTS. A wider array of weights
 * is several tables with one stride.
 * No output's result depends on the width, or on the other outputs. */
#ifndef MS_MULTIVECTOR_H
#define MS_MULTIVECTOR_H

#include "row.h"

#define MS_PACK_BYTES 32
#define MS_MAX_OUTPUTS 32

typedef struct {
    void *numbers; /* floats or doubles, as the operations are */
    int width;
    ptrdiff_t stride; /* the numbers from one column of the data to the next: `width` or more */
} ms_table;

typedef struct {
    /* products[k] = <row, output k>, with each weight first moved towards zero by `threshold`.
     * The `upcoming` row is fetched into the cache meanwhile. */
    void (*dot)(const ms_row *row, int storage, const ms_table *table, double threshold,
                double *products, const ms_row *upcoming);
    /* output k += factors[k] * row */
    void (*add)(const ms_row *row, int storage, const ms_table *table, const double *factors);
    /* `dot` without a threshold, for a table of floats whatever the arithmetic. Its width is that
     * of such a table. */
    void (*dot_float32)(const ms_row *row, int storage, const ms_table *table, double *products,
                        const ms_row *upcoming);
} ms_table_ops;

/* With `float32`, the table and the arithmetic are in single precision. */
const ms_table_ops *ms_select_table_ops(int float32, int avx2);

#endif
