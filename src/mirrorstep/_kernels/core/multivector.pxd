# Several weight vectors (outputs) side by side, so that one read of a row serves them all.

from libc.stdint cimport uintptr_t

from .rows cimport Row, poll_signals


cdef extern from "multivector.h" nogil:
    enum:
        PACK_BYTES "MS_PACK_BYTES"
        MAX_OUTPUTS "MS_MAX_OUTPUTS"

    ctypedef struct Table "ms_table":
        void* numbers
        int width
        Py_ssize_t stride

    ctypedef struct TableOps "ms_table_ops":
        void (*dot)(const Row* row, int storage, const Table* table, double threshold,
                    double* products, const Row* upcoming) noexcept nogil
        void (*add)(const Row* row, int storage, const Table* table,
                    const double* factors) noexcept nogil
        void (*dot_float32)(const Row* row, int storage, const Table* table, double* products,
                            const Row* upcoming) noexcept nogil

    const TableOps* select_table_ops "ms_select_table_ops"(bint float32, bint avx2)


cdef enum:
    PIECE = 64  # features that are transposed at a time, so that their part of a table stays cached


cdef inline Py_ssize_t count_pieces(Py_ssize_t n_features) noexcept nogil:
    return (n_features + PIECE - 1) // PIECE


cdef inline int poll_outputs(Py_ssize_t* work, const Row* row,
                             Py_ssize_t n_outputs) except -1 nogil:
    """`poll_signals`, for a row that served several outputs."""
    work[0] += (row.length // 4 + 8) * (n_outputs - 1)
    return poll_signals(work, row)


cdef inline object new_table(Table* table, Py_ssize_t n_features, Py_ssize_t n_outputs, dtype):
    """Point `table` at zeros that start on a cache line. Return them, a row for each feature.

    A single output is a plain vector, for the row operations. More are padded to a whole width.
    """
    import numpy as np

    if not 1 <= n_outputs <= MAX_OUTPUTS:
        raise ValueError(f"a table holds 1 to {MAX_OUTPUTS} outputs, not {n_outputs}")
    cdef Py_ssize_t size = np.dtype(dtype).itemsize, pack = PACK_BYTES // size
    table.width = 1 if n_outputs == 1 else (n_outputs + pack - 1) // pack * pack
    table.stride = table.width
    padded = np.zeros(n_features * table.width + 64, dtype)
    cdef uintptr_t address = padded.ctypes.data
    cdef Py_ssize_t skipped = (64 - address % 64) // size
    table.numbers = <void*> (address + skipped * size)
    return padded[skipped:skipped + n_features * table.width].reshape(n_features, table.width)


cdef inline Table view_table(const float[:, ::1] numbers, Py_ssize_t n_features) except *:
    """Return the table of floats that `new_table` made, or one like it. It is only to be read."""
    if (numbers is None or not 0 < numbers.shape[0] == n_features
            or not 0 < numbers.shape[1] <= MAX_OUTPUTS or 4 * numbers.shape[1] % PACK_BYTES):
        raise ValueError("expected a table with a row for each column")
    return Table(<void*> &numbers[0, 0], numbers.shape[1], numbers.shape[1])
