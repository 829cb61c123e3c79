/* Products of a few dense rows with a table that has any number of outputs.
 *
 * With ten outputs or so, BLAS spends longer on packing X than on multiplying by it. */
#ifndef MS_PANEL_H
#define MS_PANEL_H

#include "row.h"

/* A matrix whose entry (i, j) is numbers[i * row_step + j * column_step]. */
typedef struct {
    const double *numbers;
    ptrdiff_t n_rows, n_columns, row_step, column_step;
} ms_panel;

typedef struct {
    /* Copy `count` dense rows, which are `row_stride` bytes apart, into `room` as doubles.
     * That has 16 numbers to spare for each row. */
    ms_panel (*read)(const ms_row *first, int storage, ptrdiff_t row_stride, ptrdiff_t count,
                     double *room);
    /* totals += panel @ table. Both have rows of `width` numbers, a multiple of four. */
    void (*multiply_add)(const ms_panel *panel, const double *table, double *totals, ptrdiff_t width);
} ms_panel_ops;

/* Pass a true `avx2` only if ms_cpu_has_avx2(). */
const ms_panel_ops *ms_select_panel_ops(int avx2);

#endif
