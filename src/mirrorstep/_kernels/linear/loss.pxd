# Every loss, with its conjugate. For a target y and a score z,
#
#     loss(z) = max over pulls u of  worth(u) - u z
#
# A row's pull is its dual variable: minus the loss's derivative, at the optimum. All losses but one
# have  worth(u) = u y - tube |u| - smoothing u^2 / 2  for |u| <= cap. A one-sided loss has y = 1 or
# -1, and only pulls of that sign. The logistic loss is one-sided with a cap of 1, and its worth is
# the binary entropy of |u|.

from libc.math cimport INFINITY, copysign, exp, fabs, log, log1p


cdef struct Loss:
    double cap
    double smoothing
    double tube
    bint one_sided
    bint logistic


cdef inline Loss as_loss(loss) except *:
    return Loss(loss.cap, loss.smoothing, loss.tube, loss.one_sided, loss.logistic)


cdef inline double soft(double value, double threshold) noexcept nogil:
    """The L1 penalty's proximal map. What it removes is an exact, positive zero."""
    return value - max(min(value, threshold), -threshold)


cdef inline double lowest_pull(const Loss* loss, double y) noexcept nogil:
    return min(y * loss.cap, 0.0) if loss.one_sided else -loss.cap


cdef inline double highest_pull(const Loss* loss, double y) noexcept nogil:
    return max(y * loss.cap, 0.0) if loss.one_sided else loss.cap


cdef inline double feasible_pull(const Loss* loss, double y, double pull) noexcept nogil:
    return max(min(pull, highest_pull(loss, y)), lowest_pull(loss, y)) if pull == pull else 0


cdef inline double excess(const Loss* loss, double y, double z) noexcept nogil:
    """How far the score lies beyond where the loss is zero; negative if it lies within."""
    return y * (y - z) if loss.one_sided else fabs(y - z) - loss.tube


cdef inline double value(const Loss* loss, double y, double z) noexcept nogil:
    """NaN stays NaN."""
    if loss.logistic:
        return max(-y * z, 0.0) + log1p(exp(-fabs(z)))
    cdef double beyond = excess(loss, y, z)
    beyond = (beyond + fabs(beyond)) / 2
    if loss.smoothing == 0 or beyond >= loss.smoothing * loss.cap:
        return loss.cap * (beyond - loss.smoothing * loss.cap / 2)
    return beyond * beyond / (2 * loss.smoothing)


cdef inline double worth(const Loss* loss, double y, double pull) noexcept nogil:
    cdef double size = fabs(pull)
    if loss.logistic:
        return -size * log(size) - (1 - size) * log1p(-size) if 0 < size < 1 else 0
    return pull * y - size * (loss.tube + loss.smoothing * size / 2)


cdef inline double row_gap(const Loss* loss, double y, double z, double pull) noexcept nogil:
    """A row's part of the duality gap, over its share."""
    return value(loss, y, z) - (worth(loss, y, pull) - pull * z)


cdef inline double best_pull(const Loss* loss, double y, double z) noexcept nogil:
    """The pull that attains the maximum: minus a subgradient of the loss."""
    if loss.logistic:
        return y / (1 + exp(y * z))
    cdef double beyond = excess(loss, y, z)
    return copysign(min(beyond / loss.smoothing, loss.cap), y - z) if beyond > 0 else 0


cdef inline double nearby_pull(const Loss* loss, double y, double z, double pull,
                               double stiffness) noexcept nogil:
    """Maximise  worth(u) - u z - stiffness (u - pull)^2 / 2.  Not for the logistic loss.

    This is both a step of dual ascent and the derivative of the smoothed loss in Newton's method.
    """
    cdef double slope = y - z - loss.smoothing * pull, curvature = loss.smoothing + stiffness
    if loss.tube == 0:
        return feasible_pull(loss, y, pull + slope / curvature)
    return feasible_pull(loss, y, max(pull + (slope - loss.tube) / curvature, 0.0)
                         + min(pull + (slope + loss.tube) / curvature, 0.0))


cdef inline bint is_free(const Loss* loss, double y, double pull) noexcept nogil:
    """Whether the pull follows small changes of the score, so that the loss is curved there."""
    return ((lowest_pull(loss, y) < pull) & (pull < highest_pull(loss, y))
            & ((pull != 0) | (loss.tube == 0)))


cdef inline double settled_by(const Loss* loss, double y, double z, double pull) noexcept nogil:
    """How far the score must move before the pull would; if it would now, minus the slope."""
    cdef double slope = y - z - loss.smoothing * pull
    if loss.one_sided:  # the same as below, in fewer steps
        slope *= y
        return -slope if pull == 0 else slope if fabs(pull) == loss.cap else -fabs(slope)
    cdef double rising = copysign(loss.tube, pull + 0.0) - slope
    cdef double falling = slope + copysign(loss.tube, 0.0 - pull)
    return min(rising if pull < highest_pull(loss, y) else INFINITY,
               falling if pull > lowest_pull(loss, y) else INFINITY)


cdef inline double nearby_probability(double margin, double size, double stiffness,
                                      double* gap) noexcept nogil:
    """`nearby_pull` of the logistic loss, for y = 1. Sets `gap` to about the row's gap before it.

    The answer is sigmoid(t) at the root of  t + margin + stiffness (sigmoid(t) - size).  By
    symmetry the root is negative, where that is convex, so Newton's method cannot fail.
    """
    cdef bint mirrored = margin + stiffness * (0.5 - size) < 0
    cdef double t, p, step
    cdef int _
    if mirrored:
        margin, size = -margin, 1 - size
    if 0 < size < 1:
        t, p = log(size / (1 - size)), size
        gap[0] = (t + margin) * (size - 1 / (1 + exp(margin))) / 2
    else:
        t = min(-margin, 0.0)
        p = 1 / (1 + exp(-t))
        gap[0] = max(margin if size else -margin, 0.0) + log1p(exp(-fabs(margin)))
    if t > 0:
        t, p = 0, 0.5
    for _ in range(1000):  # a step far from the root gains about 1, and exp(-750) is 0
        step = (t + margin + stiffness * (p - size)) / (1 + stiffness * p * (1 - p))
        if not fabs(step) < INFINITY:
            p = size
            break
        t = min(t - step, 0.0)
        p = exp(t)
        p /= 1 + p
        if fabs(step) < 0.25:
            break
    return 1 - p if mirrored else p
