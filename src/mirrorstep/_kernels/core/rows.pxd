from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t


cdef extern from "row.h" nogil:
    enum:
        MS_CSR32, MS_CSR64, MS_DENSE, MS_STRIDED, MS_FLOAT32

    ctypedef struct Row "ms_row":
        const char* values
        const char* indices
        Py_ssize_t length
        Py_ssize_t stride

    ctypedef struct Weights "ms_weights":
        void* values
        bint float32
        const float* scales
        void* gathered

    ctypedef struct RowOps "ms_row_ops":
        double (*dot)(const Row* row, const double* w, const Row* upcoming) noexcept nogil
        double (*dot_thresholded)(const Row* row, const double* w, double threshold,
                                  const Row* upcoming) noexcept nogil
        void (*add)(const Row* row, double factor, double* w, const Row* upcoming) noexcept nogil
        double (*dot_float32)(const Row* row, const float* w, double threshold,
                              const Row* upcoming) noexcept nogil
        void (*add_float32)(const Row* row, double factor, float* w,
                            const Row* upcoming) noexcept nogil
        double (*scan)(const Row* row, int* ascending) noexcept nogil
        double (*gather)(const Row* row, const Weights* w, double threshold, const Row* upcoming,
                         double* squared_norm) noexcept nogil
        void (*scatter)(const Row* row, double factor, const Weights* w,
                        const Row* upcoming) noexcept nogil
        double (*scan_in_order)(const Row* row, int* ascending) noexcept nogil
        double (*dot_and_add)(const Row* row, const void* w, bint float32, double factor,
                              double* total) noexcept nogil

    bint ms_cpu_has_avx2()
    const RowOps* ms_select_row_ops(int storage, bint avx2)
    double entry_value "ms_value"(const Row* row, Py_ssize_t k, int storage)
    int64_t entry_column "ms_column"(const Row* row, Py_ssize_t k, int storage)
    void prefetch_entry "ms_prefetch_entry"(const Row* row, Py_ssize_t k, int storage)
    void prefetch "ms_prefetch"(const void* address)


cdef enum:
    # In a random order, a row's entries are fetched ROW_AHEAD steps early, and the numbers kept
    # for each row (its place in the matrix among them) SCALARS_AHEAD steps early.
    ROW_AHEAD = 3
    SCALARS_AHEAD = 16
    # Entries between two looks for Ctrl-C: some tens of milliseconds.
    SIGNAL_INTERVAL = 1 << 23


cdef struct Matrix:
    const RowOps* ops
    int storage
    bint avx2
    const char* values
    const char* indices
    const int64_t* starts  # NULL if dense
    Py_ssize_t n_features, row_stride, value_stride, index_size


cdef class Rows:
    cdef Matrix matrix
    cdef object _owners
    cdef readonly Py_ssize_t n_rows, n_features, longest, n_entries, n_unordered
    cdef readonly bint sparse, strided, float32, inexact_repeats
    cdef readonly object squared_norms, norm_bounds

    cdef int _merge_repeats(self, const unsigned char[::1] unordered) except -1


cdef inline Row get_row(const Matrix* X, Py_ssize_t i) noexcept nogil:
    cdef Row row
    row.stride = X.value_stride
    if X.starts == NULL:
        row.values = X.values + i * X.row_stride
        row.indices = NULL
        row.length = X.n_features
    else:
        row.values = X.values + X.starts[i] * X.value_stride
        row.indices = X.indices + X.starts[i] * X.index_size
        row.length = X.starts[i + 1] - X.starts[i]
    return row


cdef inline Row row_ahead(const Matrix* X, Py_ssize_t i, Py_ssize_t stop) noexcept nogil:
    """The row to fetch while row i is read, in a pass in order. Dense rows need no help."""
    cdef Row row = get_row(X, min(i + ROW_AHEAD, stop - 1))
    if X.starts == NULL:
        row.length = 0
    return row


cdef inline double thresholded_dot(const Matrix* X, const Row* row, const double* w,
                                   double threshold, const Row* upcoming) noexcept nogil:
    """The product of the row with `w` soft-thresholded."""
    if threshold:
        return X.ops.dot_thresholded(row, w, threshold, upcoming)
    return X.ops.dot(row, w, upcoming)


cdef inline void prefetch_start(const Matrix* X, Py_ssize_t i) noexcept nogil:
    if X.starts != NULL:
        prefetch(X.starts + i)


cdef inline void prefetch_pages(const Matrix* X, Py_ssize_t i) noexcept nogil:
    """Touch a row's first entry early, since finding its pages takes longer than reading them."""
    cdef Row row = get_row(X, i)
    prefetch(row.values)
    prefetch(row.indices)


cdef inline int poll_signals(Py_ssize_t* work, const Row* row) except -1 nogil:
    """Count a row as done, and now and then let Python's signal handlers run."""
    work[0] += row.length + 16
    if work[0] >= SIGNAL_INTERVAL:
        work[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0
