# SDCA in a diagonal metric. The weights are  scales * soft_threshold(v),  so a score is the product
# of v with the scaled row, and the row's squared length is measured with the scales too.

from ..core.rows cimport Matrix, Row, RowOps, Rows, Weights, ms_select_row_ops


cdef extern from "metric.h" nogil:
    ctypedef struct Metric "ms_metric":
        const float* scales
        const double* offsets
        double* scaled
        double* centred

    int scaled_storage "ms_scaled_storage"(int storage)
    double scale_row "ms_scale_row"(Row* row, int storage, const Metric* metric, Row* scaled)


cdef inline Py_ssize_t buffer_size(Rows rows) noexcept nogil:
    """The numbers that `Metric.scaled` needs, and a cache line that keeps threads apart."""
    return rows.longest + 8


cdef inline double measure_row(Rows rows, Row* row, double squared_norm, const Metric* metric,
                               Row* scaled) noexcept nogil:
    return measure_in(&rows.matrix, rows.n_unordered > 0, row, squared_norm, metric, scaled)


cdef inline double measure_in(const Matrix* X, bint may_repeat, Row* row, double squared_norm,
                              const Metric* metric, Row* scaled) noexcept nogil:
    """`scale_row`, given the row's true squared length. Repeated columns make that the greater."""
    cdef int ascending
    cdef double stored = X.ops.scan(row, &ascending) if may_repeat else squared_norm
    cdef double norm = scale_row(row, X.storage, metric, scaled)
    return norm * (squared_norm / stored) if 0 < stored < squared_norm else norm


# How one problem's steps read and change its v, in a metric or in none.
cdef struct Access:
    const Matrix* X
    Weights weights
    Metric metric
    bint may_repeat
    bint gathers  # whether `gather` and `scatter` serve
    const RowOps* dot_ops
    const RowOps* add_ops


cdef inline Access make_access(const Matrix* X, Weights weights, Metric metric,
                               bint may_repeat) noexcept nogil:
    cdef bint gathers = X.starts != NULL and not may_repeat and metric.offsets == NULL
    cdef const RowOps* scaled_ops = ms_select_row_ops(scaled_storage(X.storage), X.avx2)
    cdef const RowOps* dot_ops = X.ops
    cdef const RowOps* add_ops = X.ops
    if metric.scales != NULL:
        dot_ops = scaled_ops
    if metric.offsets != NULL:
        add_ops = scaled_ops
    return Access(X, weights, metric, may_repeat, gathers, dot_ops, add_ops)


cdef inline double read_row(const Access* access, Row* row, double threshold, const Row* upcoming,
                            double* squared_norm) noexcept nogil:
    """Return the scaled row's product with the thresholded v, and make `row` fit for `add_row`.

    A metric changes, so the row's squared length in it is measured each time.
    """
    cdef void* v = access.weights.values
    cdef Row scaled
    if access.gathers:
        return access.X.ops.gather(row, &access.weights, threshold, upcoming, squared_norm)
    scaled = row[0]
    if access.metric.scales != NULL:
        squared_norm[0] = measure_in(access.X, access.may_repeat, row, squared_norm[0],
                                     &access.metric, &scaled)
    if access.weights.float32:
        return access.dot_ops.dot_float32(&scaled, <float*> v, threshold, upcoming)
    if threshold:
        return access.dot_ops.dot_thresholded(&scaled, <double*> v, threshold, upcoming)
    return access.dot_ops.dot(&scaled, <double*> v, upcoming)


cdef inline void add_row(const Access* access, const Row* row, double factor,
                         const Row* upcoming) noexcept nogil:
    """Add a multiple of the row that was read last to v."""
    if access.gathers:
        access.X.ops.scatter(row, factor, &access.weights, upcoming)
    elif access.weights.float32:
        access.add_ops.add_float32(row, factor, <float*> access.weights.values, upcoming)
    else:
        access.add_ops.add(row, factor, <double*> access.weights.values, upcoming)
