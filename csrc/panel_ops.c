/* The operations on a panel. This file is built once for each instruction set. */
#include "panel.h"
#include "quad.h"

#ifdef MS_AVX2
#define TABLE ms_panel_ops_avx2
#else
#define TABLE ms_panel_ops_portable
#endif

/* A tile of the totals stays in twelve registers. */
enum { TILE_ROWS = 4, TILE_QUADS = 3 };

MS_INLINE void copy(const char *source, ptrdiff_t count, ptrdiff_t stride, int float32,
                    double *restrict room) {
    if (float32 && stride == sizeof(float))
        for (ptrdiff_t k = 0; k < count; k++) room[k] = ((const float *)source)[k];
    else if (float32)
        for (ptrdiff_t k = 0; k < count; k++) room[k] = *(const float *)(source + k * stride);
    else if (stride == sizeof(double))
        for (ptrdiff_t k = 0; k < count; k++) room[k] = ((const double *)source)[k];
    else
        for (ptrdiff_t k = 0; k < count; k++) room[k] = *(const double *)(source + k * stride);
}

/* The copy keeps the order in which X is stored. */
static ms_panel read_rows(const ms_row *first, int storage, ptrdiff_t row_stride, ptrdiff_t count,
                          double *room) {
    const int float32 = storage & MS_FLOAT32;
    const ptrdiff_t length = first->length;
    if (row_stride == (float32 ? 4 : 8)) {
        for (ptrdiff_t j = 0; j < length; j++)
            copy(first->values + j * first->stride, count, row_stride, float32, room + j * count);
        return (ms_panel){room, count, length, 1, count};
    }
    /* An odd number of cache lines apart, so that a column's entries fall in different sets. */
    const ptrdiff_t step = ((length + 7) / 8 | 1) * 8;
    for (ptrdiff_t i = 0; i < count; i++)
        copy(first->values + i * row_stride, length, first->stride, float32, room + i * step);
    return (ms_panel){room, count, length, step, 1};
}

MS_INLINE void add_tile(ms_panel panel, const double *table, double *totals, ptrdiff_t width,
                        int n_rows, int n_quads) {
    quad sums[TILE_ROWS][TILE_QUADS];
    for (int i = 0; i < n_rows; i++)
        for (int q = 0; q < n_quads; q++) sums[i][q] = quad_load(totals + i * width + 4 * q);
    for (ptrdiff_t j = 0; j < panel.n_columns; j++) {
        quad weights[TILE_QUADS];
        for (int q = 0; q < n_quads; q++) weights[q] = quad_load(table + j * width + 4 * q);
        for (int i = 0; i < n_rows; i++) {
            const double x = panel.numbers[i * panel.row_step + j * panel.column_step];
            for (int q = 0; q < n_quads; q++)
                sums[i][q] = quad_multiply_add(quad_of(x, x, x, x), weights[q], sums[i][q]);
        }
    }
    for (int i = 0; i < n_rows; i++)
        for (int q = 0; q < n_quads; q++) quad_store(totals + i * width + 4 * q, sums[i][q]);
}

MS_INLINE void add_strip(ms_panel panel, const double *table, double *totals, ptrdiff_t width,
                         int n_quads) {
    ptrdiff_t left = panel.n_rows;
    for (; left >= TILE_ROWS; left -= TILE_ROWS) {
        add_tile(panel, table, totals, width, TILE_ROWS, n_quads);
        panel.numbers += TILE_ROWS * panel.row_step, totals += TILE_ROWS * width;
    }
    for (; left > 0; left--) {
        add_tile(panel, table, totals, width, 1, n_quads);
        panel.numbers += panel.row_step, totals += width;
    }
}

static void multiply_add(const ms_panel *panel, const double *table, double *totals, ptrdiff_t width) {
    ptrdiff_t k = 0;
    for (; k + 4 * TILE_QUADS <= width; k += 4 * TILE_QUADS)
        add_strip(*panel, table + k, totals + k, width, TILE_QUADS);
    if (width - k == 8) add_strip(*panel, table + k, totals + k, width, 2);
    if (width - k == 4) add_strip(*panel, table + k, totals + k, width, 1);
}

const ms_panel_ops TABLE = {read_rows, multiply_add};
