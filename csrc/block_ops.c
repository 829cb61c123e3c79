/* The block operations. This file is built once for each instruction set. */
#include <string.h>

#include "block.h"
#include "quad.h"

#ifdef MS_AVX2
#define TABLE ms_block_ops_avx2
#else
#define TABLE ms_block_ops_portable
#endif

/* So many columns are read side by side, and as many again are fetched meanwhile: a block's columns
 * are too short for the processor's own prefetcher. */
enum { GROUP = 4 };

MS_INLINE quad four(double value) { return quad_of(value, value, value, value); }

/* A block's last rows are summed in quads too, so that they round as the others do. */
MS_INLINE double first_lane(quad q) {
    double lanes[4];
    quad_store(lanes, q);
    return lanes[0];
}

MS_INLINE double value_at(const char *column, ptrdiff_t i, int float32) {
    return float32 ? ((const float *)column)[i] : ((const double *)column)[i];
}

MS_INLINE quad values_at(const char *column, ptrdiff_t i, int float32) {
    if (float32) return quad_load_floats((const float *)column + i);
    return quad_load((const double *)column + i);
}

/* The bytes from the j-th group of columns to the next whole one; zero if there is none. */
MS_INLINE ptrdiff_t to_next_group(const ms_block *block, ptrdiff_t j) {
    return j + 2 * GROUP <= block->n_columns ? GROUP * block->stride : 0;
}

MS_INLINE void add_columns(const ms_block *block, ptrdiff_t j, int count, const double *coef,
                           double *scores, int float32) {
    const ptrdiff_t n_rows = block->n_rows, stride = block->stride, next = to_next_group(block, j);
    const char *first = block->values + j * stride;
    quad factors[GROUP];
    for (int k = 0; k < count; k++) factors[k] = four(coef[j + k]);
    ptrdiff_t i = 0;
    for (; i + 8 <= n_rows; i += 8) {
        quad even = quad_load(scores + i), odd = quad_load(scores + i + 4);
        for (int k = 0; k < count; k++) {
            const char *column = first + k * stride;
            ms_prefetch(column + next + i * (float32 ? 4 : 8));
            even = quad_multiply_add(factors[k], values_at(column, i, float32), even);
            odd = quad_multiply_add(factors[k], values_at(column, i + 4, float32), odd);
        }
        quad_store(scores + i, even);
        quad_store(scores + i + 4, odd);
    }
    for (; i < n_rows; i++) {
        quad score = four(scores[i]);
        for (int k = 0; k < count; k++)
            score = quad_multiply_add(factors[k], four(value_at(first + k * stride, i, float32)), score);
        scores[i] = first_lane(score);
    }
}

MS_INLINE void dot_columns(const ms_block *block, ptrdiff_t j, int count, const double *factors,
                           double *total, int float32) {
    const ptrdiff_t n_rows = block->n_rows, stride = block->stride, next = to_next_group(block, j);
    const char *first = block->values + j * stride;
    quad even[GROUP], odd[GROUP];
    for (int k = 0; k < count; k++) even[k] = odd[k] = four(0);
    ptrdiff_t i = 0;
    for (; i + 8 <= n_rows; i += 8) {
        const quad low = quad_load(factors + i), high = quad_load(factors + i + 4);
        for (int k = 0; k < count; k++) {
            const char *column = first + k * stride;
            ms_prefetch(column + next + i * (float32 ? 4 : 8));
            even[k] = quad_multiply_add(low, values_at(column, i, float32), even[k]);
            odd[k] = quad_multiply_add(high, values_at(column, i + 4, float32), odd[k]);
        }
    }
    for (int k = 0; k < count; k++) total[j + k] += quad_total(even[k], odd[k]);
    for (; i < n_rows; i++)
        for (int k = 0; k < count; k++)
            total[j + k] += factors[i] * value_at(first + k * stride, i, float32);
}

/* `count` and `float32` are constants wherever the functions above are inlined. */
#define DEFINE(name, operation)                                                                    \
    static void name(const ms_block *block, const double *vector, double *out) {                   \
        ptrdiff_t j = 0;                                                                           \
        for (; j + GROUP <= block->n_columns; j += GROUP) {                                        \
            if (block->float32) operation(block, j, GROUP, vector, out, 1);                        \
            else operation(block, j, GROUP, vector, out, 0);                                       \
        }                                                                                          \
        for (; j < block->n_columns; j++) {                                                        \
            if (block->float32) operation(block, j, 1, vector, out, 1);                            \
            else operation(block, j, 1, vector, out, 0);                                           \
        }                                                                                          \
    }
DEFINE(matvec, add_columns)
DEFINE(rmatvec, dot_columns)

/* The weighted squares of four values about their centres. */
MS_INLINE quad add_squares(quad values, quad centres, quad weights, quad sums) {
    const quad deviations = quad_multiply_add(four(-1), centres, values);
    return quad_multiply_add(quad_multiply(weights, deviations), deviations, sums);
}

MS_INLINE void add_column_squares(const ms_block *block, ptrdiff_t j, const double *centre,
                                  int transposed, double weight, double *sums, double *nonzero) {
    const char *column = block->values + j * block->stride;
    const ptrdiff_t n_rows = block->n_rows, next = j + 1 < block->n_columns ? block->stride : 0;
    const int float32 = block->float32;
    const quad weights = four(weight), common = four(transposed ? 0 : centre[j]);
    ptrdiff_t i = 0;
    for (; i + 4 <= n_rows; i += 4) {
        ms_prefetch(column + next + i * (float32 ? 4 : 8));
        const quad values = values_at(column, i, float32);
        const quad centres = transposed ? quad_load(centre + i) : common;
        quad_store(sums + i, add_squares(values, centres, weights, quad_load(sums + i)));
        if (nonzero) quad_store(nonzero + i, quad_add_where(values, weights, quad_load(nonzero + i)));
    }
    for (; i < n_rows; i++) {
        const double value = value_at(column, i, float32);
        const quad centres = transposed ? four(centre[i]) : common;
        sums[i] = first_lane(add_squares(four(value), centres, weights, four(sums[i])));
        if (nonzero) nonzero[i] += value != 0 ? weight : 0;
    }
}

static void row_squares(const ms_block *block, const double *centre, int transposed,
                        const double *weights, double *sums, double *nonzero) {
    for (ptrdiff_t j = 0; j < block->n_columns; j++)
        if (weights[j] != 0) add_column_squares(block, j, centre, transposed, weights[j], sums, nonzero);
}

static void column_squares(const ms_block *block, const double *centre, int transposed,
                           const double *weights, double *sums, double *nonzero) {
    const ptrdiff_t n_rows = block->n_rows;
    const int float32 = block->float32;
    for (ptrdiff_t j = 0; j < block->n_columns; j++) {
        const char *column = block->values + j * block->stride;
        const ptrdiff_t next = j + 1 < block->n_columns ? block->stride : 0;
        const quad common = four(transposed ? 0 : centre[j]);
        quad squares[2] = {four(0), four(0)}, present[2] = {four(0), four(0)};
        ptrdiff_t i = 0;
        for (; i + 8 <= n_rows; i += 8) {
            ms_prefetch(column + next + i * (float32 ? 4 : 8));
            for (int half = 0; half < 2; half++) {
                const ptrdiff_t at = i + 4 * half;
                const quad values = values_at(column, at, float32), own = quad_load(weights + at);
                const quad centres = transposed ? quad_load(centre + at) : common;
                squares[half] = add_squares(values, centres, own, squares[half]);
                if (nonzero) present[half] = quad_add_where(values, own, present[half]);
            }
        }
        sums[j] += quad_total(squares[0], squares[1]);
        if (nonzero) nonzero[j] += quad_total(present[0], present[1]);
        for (; i < n_rows; i++) {
            const double value = value_at(column, i, float32);
            const double deviation = value - centre[transposed ? i : j];
            sums[j] += weights[i] * deviation * deviation;
            if (nonzero) nonzero[j] += value != 0 ? weights[i] : 0;
        }
    }
}

/* A tiled transposition: so many columns at a time, while those so far on are fetched. */
enum { TILE_COLUMNS = 8, COLUMNS_AHEAD = 16, CACHE_LINE = 64 };

MS_INLINE void copy_four(const char *from, ptrdiff_t stride, char *to, ptrdiff_t size) {
    if (size == sizeof(float))
        quad_keep_floats((float *)to, *(const float *)from, *(const float *)(from + stride),
                         *(const float *)(from + 2 * stride), *(const float *)(from + 3 * stride));
    else
        quad_store((double *)to, quad_of(value_at(from, 0, 0), value_at(from + stride, 0, 0),
                                         value_at(from + 2 * stride, 0, 0), value_at(from + 3 * stride, 0, 0)));
}

MS_INLINE void copy_rows_of(const ms_block *block, const int64_t *rows, char *const *places, int count,
                            ptrdiff_t size) {
    const ptrdiff_t n_columns = block->n_columns, stride = block->stride;
    /* Enough of the rows are marked for every cache line to have one, however it is aligned. */
    char marked[MS_COPIED_ROWS];
    for (int k = 0, last = 0; k < count; k++) {
        const ptrdiff_t to_next = k + 1 < count ? (rows[k + 1] - rows[last]) * size : -1;
        marked[k] = k == 0 || to_next < 0 || to_next > CACHE_LINE;
        if (marked[k]) last = k;
    }
    ptrdiff_t j = 0;
    for (; j + TILE_COLUMNS <= n_columns; j += TILE_COLUMNS) {
        const int fetching = j + COLUMNS_AHEAD + TILE_COLUMNS <= n_columns;
        for (int k = 0; k < count; k++) {
            const char *from = block->values + j * stride + rows[k] * size;
            char *to = places[k] + j * size;
            if (fetching & marked[k])
                for (int c = 0; c < TILE_COLUMNS; c++) ms_prefetch(from + (COLUMNS_AHEAD + c) * stride);
            for (int c = 0; c < TILE_COLUMNS; c += 4) copy_four(from + c * stride, stride, to + c * size, size);
        }
    }
    for (; j < n_columns; j++)
        for (int k = 0; k < count; k++)
            memcpy(places[k] + j * size, block->values + j * stride + rows[k] * size, size);
}

static void copy_rows(const ms_block *block, const int64_t *rows, char *const *places, int count) {
    if (block->float32) copy_rows_of(block, rows, places, count, sizeof(float));
    else copy_rows_of(block, rows, places, count, sizeof(double));
}

const ms_block_ops TABLE = {matvec, rmatvec, row_squares, column_squares, copy_rows};
