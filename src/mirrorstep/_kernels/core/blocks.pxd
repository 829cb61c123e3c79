"""Dense X in blocks of neighbouring rows, each read in the order that it lies in memory.

The C operations know only column-major blocks. Row-major rows are given to them transposed.
"""

from libc.stdint cimport int64_t

from .rows cimport MS_DENSE, MS_FLOAT32, SIGNAL_INTERVAL, Matrix, Row, Rows, poll_signals


cdef extern from "block.h" nogil:
    enum:
        COPIED_ROWS "MS_COPIED_ROWS"

    ctypedef struct Block "ms_block":
        const char* values
        Py_ssize_t n_rows
        Py_ssize_t n_columns
        Py_ssize_t stride
        bint float32

    ctypedef struct BlockOps "ms_block_ops":
        void (*matvec)(const Block* block, const double* coef, double* scores) noexcept nogil
        void (*rmatvec)(const Block* block, const double* factors, double* total) noexcept nogil
        void (*row_squares)(const Block* block, const double* centre, bint transposed,
                            const double* weights, double* sums, double* nonzero) noexcept nogil
        void (*column_squares)(const Block* block, const double* centre, bint transposed,
                               const double* weights, double* sums, double* nonzero) noexcept nogil
        void (*copy_rows)(const Block* block, const int64_t* rows, char** places,
                          int count) noexcept nogil

    const BlockOps* select_block_ops "ms_select_block_ops"(bint avx2)


cdef enum:
    # A block's vector of scores stays in the first cache at this many rows.
    BLOCK_ROWS = 2048
    # A block that is read twice should stay in the second cache, but short columns are slow to
    # fetch.
    CACHED_BYTES = 1 << 19
    SHORTEST_COLUMN = 256
    # Lines with fewer entries than this are not worth a loop.
    SHORTEST_LINE = 16


cdef inline bint is_column_major(Rows rows) noexcept:
    return (rows.strided and rows.n_rows >= SHORTEST_LINE
            and rows.matrix.row_stride == (4 if rows.float32 else 8))


cdef inline bint has_blocks(Rows rows) noexcept:
    return is_column_major(rows) or not (rows.sparse or rows.strided)


cdef inline bint reads_blocks(Rows rows, Py_ssize_t n_wanted, Py_ssize_t n_rows) noexcept:
    """Whether reading all of `n_rows` neighbours is quicker than picking out `n_wanted`.

    A column-major row takes a cache line for each entry. Row-major blocks gain about a quarter, by
    reading four rows at once.
    """
    if is_column_major(rows):
        return 16 * n_wanted > n_rows
    return has_blocks(rows) and rows.n_features >= SHORTEST_LINE and 4 * n_wanted > 3 * n_rows


cdef inline bint is_transposed(const Matrix* X) noexcept nogil:
    return X.storage & ~MS_FLOAT32 == MS_DENSE


cdef inline Py_ssize_t block_rows(const Matrix* X, bint read_twice) noexcept nogil:
    """The rows of a block. Ctrl-C is looked for only between blocks."""
    cdef Py_ssize_t count = SIGNAL_INTERVAL // X.n_features
    cdef Py_ssize_t cached = CACHED_BYTES // (X.n_features * (4 if X.storage & MS_FLOAT32 else 8))
    if read_twice and is_transposed(X):
        return min(max(cached // 2 & ~3, 4), <Py_ssize_t> BLOCK_ROWS)
    if read_twice:
        count = min(count, max(cached, <Py_ssize_t> SHORTEST_COLUMN))
    return min(max(count & ~15, 16), <Py_ssize_t> BLOCK_ROWS)


cdef inline Block get_block(const Matrix* X, Py_ssize_t start, Py_ssize_t count) noexcept nogil:
    cdef const char* values = X.values + start * X.row_stride
    cdef bint float32 = X.storage & MS_FLOAT32 != 0
    if is_transposed(X):
        return Block(values, X.n_features, count, X.row_stride, float32)
    return Block(values, count, X.n_features, X.value_stride, float32)


cdef inline void add_scores(const Matrix* X, const Block* block, const double* coef,
                            double* scores) noexcept nogil:
    """scores += rows @ coef"""
    if is_transposed(X):
        select_block_ops(X.avx2).rmatvec(block, coef, scores)
    else:
        select_block_ops(X.avx2).matvec(block, coef, scores)


cdef inline void add_rows(const Matrix* X, const Block* block, const double* factors,
                          double* total) noexcept nogil:
    """total += factors @ rows"""
    if is_transposed(X):
        select_block_ops(X.avx2).matvec(block, factors, total)
    else:
        select_block_ops(X.avx2).rmatvec(block, factors, total)


cdef inline void add_row_norms(const Matrix* X, const Block* block, const double* centre,
                               const double* scales, double* norms) noexcept nogil:
    """norms += (rows - centre)^2 @ scales"""
    if is_transposed(X):
        select_block_ops(X.avx2).column_squares(block, centre, True, scales, norms, NULL)
    else:
        select_block_ops(X.avx2).row_squares(block, centre, False, scales, norms, NULL)


cdef inline void add_column_norms(const Matrix* X, const Block* block, const double* centre,
                                  const double* weights, double* norms,
                                  double* density) noexcept nogil:
    """norms += weights @ (rows - centre)^2, and density += weights @ (rows != 0)"""
    if is_transposed(X):
        select_block_ops(X.avx2).row_squares(block, centre, True, weights, norms, density)
    else:
        select_block_ops(X.avx2).column_squares(block, centre, False, weights, norms, density)


cdef inline int poll_block(Py_ssize_t* work, const Block* block) except -1 nogil:
    cdef Row entries = Row(NULL, NULL, block.n_rows * block.n_columns, 0)
    return poll_signals(work, &entries)
