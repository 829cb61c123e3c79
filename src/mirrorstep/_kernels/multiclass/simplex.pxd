# One row's dual variable under a loss over all classes. It is a point p of the simplex, and is
# stored as u = e_y - p for the true class y, so that zeros stand for a row without loss.


cdef extern from "entropy.h" nogil:
    double NO_CLASS "MS_NO_CLASS"

    ctypedef struct EntropyOps "ms_entropy_ops":
        double (*softmax)(const double* scores, double* p, Py_ssize_t size) noexcept nogil
        double (*divergence)(const double* p, const double* old, Py_ssize_t size) noexcept nogil
        void (*step)(const double* scores, double logsumexp, const double* old, double q,
                     double accuracy, double* p, double* work, Py_ssize_t size) noexcept nogil

    const EntropyOps* select_entropy_ops "ms_select_entropy_ops"(bint avx2)


# Room for one row. Each array has `size` numbers: one for each class, and a few to spare.
cdef struct Simplex:
    const EntropyOps* entropy
    Py_ssize_t n_classes, size
    double* scores
    double* old
    double* p
    double* work  # three arrays


cdef inline object new_simplex(Simplex* simplex, Py_ssize_t n_classes, bint avx2):
    """Return the memory, which the caller keeps alive. Any table's width fits in `scores`."""
    import numpy as np

    cdef Py_ssize_t size = (n_classes + 3) // 4 * 4
    memory = np.zeros((6, size + 4))
    cdef double[:, ::1] view = memory
    simplex[0] = Simplex(select_entropy_ops(avx2), n_classes, size, &view[0, 0], &view[1, 0],
                         &view[2, 0], &view[3, 0])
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


cdef inline double softmax(Simplex* simplex) noexcept nogil:
    """Set `p` to the softmax of `scores`, and return their logsumexp."""
    cdef Py_ssize_t k
    for k in range(simplex.n_classes, simplex.size):
        simplex.scores[k] = NO_CLASS
    return simplex.entropy.softmax(simplex.scores, simplex.p, simplex.size)


cdef inline double to_margins(Simplex* simplex, Py_ssize_t y) noexcept nogil:
    """Turn `scores` into  z_k + [k != y] - z_y,  and return the greatest of the other classes'."""
    cdef double* scores = simplex.scores
    cdef double shift = 1 - scores[y], worst = NO_CLASS
    cdef Py_ssize_t k
    scores[y] = NO_CLASS
    for k in range(simplex.n_classes):
        scores[k] += shift
        worst = scores[k] if scores[k] > worst else worst
    scores[y] = 0
    return worst


cdef inline void euclidean_step(Simplex* simplex, double top, double q) noexcept nogil:
    """Maximise  <scores, p> - q |p - old|^2 / 2,  given the greatest of the scores.

    The projection takes a threshold off each entry. Any set of entries gives a lower bound on that,
    and those above the bound give a better one (Michelot's method). The old support is a start so
    good that one round usually ends it.
    """
    cdef double* p = simplex.p
    cdef double* above = simplex.work
    cdef double inverse = 1 / max(q, 1e-200), total = 0, threshold
    cdef Py_ssize_t k, count = 0, before
    cdef bint likely
    for k in range(simplex.n_classes):
        p[k] = simplex.old[k] + (simplex.scores[k] - top) * inverse
    for k in range(simplex.n_classes):
        likely = (simplex.old[k] > 0) & (p[k] > -1) | (simplex.scores[k] == top)
        above[count] = p[k]
        count += likely
    for k in range(count):
        total += above[k]
    threshold, count = (total - 1) / count, 0
    for k in range(simplex.n_classes):
        above[count] = p[k]
        count += p[k] > threshold
    while count:
        before, count, total = count, 0, 0
        for k in range(before):
            total += above[k]
        threshold = (total - 1) / before
        for k in range(before):
            above[count] = above[k]
            count += above[k] > threshold
        if count == before:
            break
    for k in range(simplex.n_classes):
        p[k] = max(p[k] - threshold, 0.0)


cdef inline double dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    cdef double even = 0, odd = 0
    cdef Py_ssize_t k
    for k in range(0, count - 1, 2):
        even += a[k] * b[k]
        odd += a[k + 1] * b[k + 1]
    return even + odd + (a[count - 1] * b[count - 1] if count % 2 else 0)
