cdef inline double soft_threshold(double value, double threshold) noexcept nogil:
    """The L1 penalty's proximal map. What it removes is an exact, positive zero."""
    return value - max(min(value, threshold), -threshold)
