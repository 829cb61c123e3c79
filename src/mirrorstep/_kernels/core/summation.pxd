cdef inline void accumulate(double* total, double* lost, double term) noexcept nogil:
    """Add `term` to `total`, and the exact rounding error of that to `lost` (Knuth's TwoSum)."""
    cdef double before = total[0]
    cdef double after = before + term
    cdef double taken = after - before
    total[0] = after
    lost[0] += (before - (after - taken)) + (term - taken)
