# The hinge loss and its conjugate, in terms of the margin m = label * score:
#
#     max(0, 1 - m) = max over 0 <= pull <= 1 of  pull (1 - m)
#
# A row's pull is its dual variable: how hard it draws the weights towards itself.


cdef inline double loss(double margin) noexcept nogil:
    return 0 if margin >= 1 else 1 - margin  # NaN stays NaN


cdef inline double best_pull(double margin) noexcept nogil:
    """The pull that attains the maximum: minus a subgradient of the loss."""
    return 1 if margin < 1 else 0


cdef inline double dual_slope(double margin) noexcept nogil:
    """The derivative of the dual objective in a row's pull, over the row's share."""
    return 1 - margin


cdef inline double row_gap(double margin, double pull) noexcept nogil:
    """A row's part of the duality gap, over its share."""
    return loss(margin) - pull * (1 - margin)


cdef inline double feasible_pull(double pull) noexcept nogil:
    return min(pull, 1.0) if pull > 0 else 0


cdef inline double settled_by(double margin, double pull) noexcept nogil:
    """How far the margin must move before the row's pull would; zero or less if it is free."""
    if pull == 0:
        return margin - 1
    return 1 - margin if pull == 1 else 0
