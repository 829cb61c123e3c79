# One row's dual variable under a loss over all classes. It is a point p of the simplex, and is
# stored as u = e_y - p for the true class y, so that zeros stand for a row without loss.


cdef extern from "simplex.h" nogil:
    double NO_CLASS "MS_NO_CLASS"

    ctypedef struct SimplexOps "ms_simplex_ops":
        double (*greatest)(const double* values, Py_ssize_t size) noexcept nogil
        double (*dot)(const double* left, const double* right, Py_ssize_t size) noexcept nogil
        double (*softmax)(const double* scores, double* p, Py_ssize_t size) noexcept nogil
        double (*divergence)(const double* p, const double* old, Py_ssize_t size) noexcept nogil
        void (*entropic_step)(const double* scores, double logsumexp, const double* old, double q,
                              double accuracy, double* p, double* work,
                              Py_ssize_t size) noexcept nogil
        void (*euclidean_step)(const double* scores, double top, const double* old, double q,
                               double* p, Py_ssize_t size) noexcept nogil
        double (*keep_large_moves)(double* p, const double* old, Py_ssize_t y, double part,
                                   double least, Py_ssize_t size) noexcept nogil

    const SimplexOps* select_simplex_ops "ms_select_simplex_ops"(bint avx2)


# Room for one row. Each array has `size` numbers: one for each class, and a few to spare.
cdef struct Simplex:
    const SimplexOps* ops
    Py_ssize_t n_classes, size
    double* scores
    double* old
    double* p
    double* work  # three arrays


cdef inline object new_simplex(Simplex* simplex, Py_ssize_t n_classes, bint avx2):
    """Return the memory, which the caller keeps alive. Any table's width fits in `scores`."""
    cdef Py_ssize_t size = (n_classes + 3) // 4 * 4
    simplex[0] = Simplex(select_simplex_ops(avx2), n_classes, size, NULL, NULL, NULL, NULL)
    import numpy as np

    memory = np.zeros((6, size + 4))
    cdef double[:, ::1] view = memory
    simplex.scores, simplex.old = &view[0, 0], &view[1, 0]
    simplex.p, simplex.work = &view[2, 0], &view[3, 0]
    return memory


cdef inline void load_old(Simplex* simplex, const double* u, Py_ssize_t y) noexcept nogil:
    """`u` may be NULL, for zeros."""
    cdef Py_ssize_t k
    if u == NULL:
        for k in range(simplex.n_classes):
            simplex.old[k] = 0
    else:
        for k in range(simplex.n_classes):
            simplex.old[k] = -u[k]
    simplex.old[y] += 1


cdef inline void pad_scores(Simplex* simplex) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(simplex.n_classes, simplex.size):
        simplex.scores[k] = NO_CLASS


cdef inline double softmax(Simplex* simplex) noexcept nogil:
    """Set `p` to the softmax of `scores`, and return their logsumexp."""
    pad_scores(simplex)
    return simplex.ops.softmax(simplex.scores, simplex.p, simplex.size)


cdef inline double to_margins(Simplex* simplex, Py_ssize_t y) noexcept nogil:
    """Turn `scores` into  z_k + [k != y] - z_y,  and return the greatest of the other classes'."""
    cdef double* scores = simplex.scores
    cdef double shift = 1 - scores[y]
    cdef Py_ssize_t k
    for k in range(simplex.n_classes):
        scores[k] += shift
    pad_scores(simplex)
    scores[y] = NO_CLASS
    cdef double worst = simplex.ops.greatest(scores, simplex.size)
    scores[y] = 0
    return worst


cdef inline void euclidean_step(Simplex* simplex, double top, double q) noexcept nogil:
    """Set `p`, after `to_margins`."""
    simplex.ops.euclidean_step(simplex.scores, top, simplex.old, q, simplex.p, simplex.size)


cdef inline double dot(const Simplex* simplex, const double* a, const double* b) noexcept nogil:
    """One of them must be zero beyond the classes."""
    return simplex.ops.dot(a, b, simplex.size)
