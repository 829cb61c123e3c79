# The weights of any number of classes side by side, as several tables of `core/multivector.pxd`.

from ..core.multivector cimport MAX_OUTPUTS, PACK_BYTES, Table, TableOps, select_table_ops
from ..core.rows cimport Row, Rows


cdef struct WideTable:
    const TableOps* ops
    char* numbers
    Py_ssize_t width, item_size


cdef inline WideTable as_table(weights, Rows rows) except *:
    """Point at an array from `new_weights`."""
    cdef char[:, ::1] view = weights.view("i1")
    if weights.dtype.char not in "fd" or view.shape[1] % PACK_BYTES:
        raise ValueError("the weights are not a table")
    if view.shape[0] != rows.n_features:
        raise ValueError("the weights do not match the columns")
    return WideTable(select_table_ops(weights.itemsize == 4, rows.matrix.avx2), &view[0, 0],
                     weights.shape[1], weights.itemsize)


cdef inline Table part_of(const WideTable* table, Py_ssize_t first) noexcept nogil:
    return Table(table.numbers + first * table.item_size,
                 min(table.width - first, <Py_ssize_t> MAX_OUTPUTS), table.width)


cdef inline void table_dot(const WideTable* table, const Row* row, int storage, double threshold,
                           double* products, const Row* upcoming) noexcept nogil:
    cdef Table part
    cdef Py_ssize_t first = 0
    while first < table.width:
        part = part_of(table, first)
        table.ops.dot(row, storage, &part, threshold, products + first, upcoming)
        first += MAX_OUTPUTS


cdef inline void table_add(const WideTable* table, const Row* row, int storage,
                           const double* factors) noexcept nogil:
    cdef Table part
    cdef Py_ssize_t first = 0
    while first < table.width:
        part = part_of(table, first)
        table.ops.add(row, storage, &part, factors + first)
        first += MAX_OUTPUTS
