/* Sums over a block of a column-major matrix, in double precision. A block of a row-major matrix is
 * the transpose of one. */
#ifndef MS_BLOCK_H
#define MS_BLOCK_H

#include <stddef.h>
#include <stdint.h>

enum { MS_COPIED_ROWS = 32 };

typedef struct {
    const char *values; /* floats if `float32`, and otherwise doubles */
    ptrdiff_t n_rows, n_columns;
    ptrdiff_t stride; /* bytes from one column to the next */
    int float32;
} ms_block;

typedef struct {
    /* scores += block @ coef. A row's score does not depend on its place in the block. */
    void (*matvec)(const ms_block *block, const double *coef, double *scores);
    /* total += factors @ block */
    void (*rmatvec)(const ms_block *block, const double *factors, double *total);
    /* The next two take each value's squared distance from a centre. `centre` has an entry for each
     * column, or for each row if `transposed`.
     * sums += squares @ weights, and unless it is NULL, nonzero += (block != 0) @ weights */
    void (*row_squares)(const ms_block *block, const double *centre, int transposed,
                        const double *weights, double *sums, double *nonzero);
    /* sums += weights @ squares, and likewise nonzero += weights @ (block != 0) */
    void (*column_squares)(const ms_block *block, const double *centre, int transposed,
                           const double *weights, double *sums, double *nonzero);
    /* Copy up to MS_COPIED_ROWS of the block's rows, each to its own contiguous place. */
    void (*copy_rows)(const ms_block *block, const int64_t *rows, char *const *places, int count);
} ms_block_ops;

/* Pass a true `avx2` only if ms_cpu_has_avx2(). */
const ms_block_ops *ms_select_block_ops(int avx2);

#endif
