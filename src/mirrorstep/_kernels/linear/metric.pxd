# SDCA in a diagonal metric. The weights are  scales * soft_threshold(v),  so a score is the product
# of v with the scaled row, and the row's squared length is measured with the scales too.

from ..core.rows cimport Row, Rows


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
    """`scale_row`, given the row's true squared length. Repeated columns make that the greater."""
    cdef int ascending
    cdef double stored = rows.matrix.ops.scan(row, &ascending) if rows.n_unordered else squared_norm
    cdef double norm = scale_row(row, rows.matrix.storage, metric, scaled)
    return norm * (squared_norm / stored) if 0 < stored < squared_norm else norm
