# The projection onto {0 <= x <= cap, sum x = total} is x_j = clip(y_j - threshold, 0, cap_j).
#
# The sum is piecewise linear in the threshold, with two breakpoints for each entry. Testing a
# random breakpoint rules out all those on one side of it, so the expected time is linear.
#
# A threshold is kept as `base - offset`, with `base` one of the y_j and `offset` at most
# `total`. Differences are then exact where they matter, even if y dwarfs the set.

from libc.stdint cimport int64_t, uint64_t

from ..core.rng cimport random_below


cdef enum:
    # What is known of an entry at the solution; kept in the two low bits of its index.
    POSITIVE = 1
    UNDER_CAP = 2


cdef inline double clip(double value, double lower, double upper) noexcept nogil:
    value = value if value > lower else lower
    return value if value < upper else upper


cdef inline void project_onto_sum(double* y, const double* cap, Py_ssize_t count, double total,
                                  int64_t* undecided) noexcept nogil:
    """Project `y` in place. Needs cap_j <= total <= sum(cap), and `count` words of scratch."""
    cdef uint64_t rng = 0
    cdef Py_ssize_t j, k, kept, n_undecided = count, n_free = 0
    cdef int64_t entry
    cdef double pivot, pivot_offset, value, decided, pending
    # The least threshold found whose sum is at most `total`, and the decided entries' sum there.
    cdef double base = 0, offset = 0, filled = 0
    cdef bint too_low
    for j in range(count):
        undecided[j] = j << 2

    while n_undecided:
        k = random_below(&rng, 2 * n_undecided)
        entry = undecided[k >> 1]
        pivot, pivot_offset = y[entry >> 2], 0
        if entry & POSITIVE or (k & 1 and not entry & UNDER_CAP):
            pivot_offset = cap[entry >> 2]

        decided, pending = filled, 0
        if n_free:
            decided += n_free * ((base - pivot) + (pivot_offset - offset))
        for k in range(n_undecided):
            j = undecided[k] >> 2
            pending += clip((y[j] - pivot) + pivot_offset, 0, cap[j])
        too_low = decided + pending > total
        if not too_low:
            base, offset, filled = pivot, pivot_offset, decided

        kept = 0
        for k in range(n_undecided):
            entry = undecided[k]
            j = entry >> 2
            value = (y[j] - pivot) + pivot_offset
            if too_low:
                if value <= 0:
                    continue
                entry |= UNDER_CAP * (value <= cap[j])
            else:
                if value >= cap[j]:
                    filled += cap[j]
                    continue
                entry |= POSITIVE * (value >= 0)
            if entry & POSITIVE and entry & UNDER_CAP:
                filled += (y[j] - base) + offset
                n_free += 1
            else:
                undecided[kept] = entry
                kept += 1
        n_undecided = kept

    value = (total - filled) / n_free if n_free else 0
    for j in range(count):
        y[j] = clip(((y[j] - base) + offset) + value, 0, cap[j])
