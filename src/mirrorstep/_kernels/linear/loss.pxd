# The formulas of every loss, for one row. `_objective/losses.py` gives them their constants.
#
# For a target y and a score z, a convex loss is
#
#     loss(z) = max over u of  dual_loss(u) - u z,    where  dual_loss(u) = -loss*(-u)
#
# and loss* is its Fenchel conjugate. The row's dual variable u is minus the loss's derivative, at
# the optimum. There are two families, and no other file tells them apart:
#
#     piecewise linear-quadratic    dual_loss(u) = u y - epsilon |u| - smoothing u^2 / 2
#     logistic                      dual_loss(u) = the binary entropy of |u|
#
# Either way lower <= u <= upper. A margin-based loss has y = 1 or -1, and u has the sign of y.

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, copysign, exp, fabs, log, log1p


cdef enum Family:
    LINEAR_QUADRATIC
    LOGISTIC


cdef struct Loss:
    double lower
    double upper
    double smoothing
    double epsilon
    bint margin_based
    Family family


cdef inline Loss as_loss(loss) except *:
    return Loss(loss.lower, loss.upper, loss.smoothing, loss.epsilon, loss.margin_based,
                loss.family)


cdef inline bint is_lipschitz(const Loss* loss) noexcept nogil:
    return loss.upper < INFINITY


cdef inline double lowest_dual(const Loss* loss, double y) noexcept nogil:
    return min(y * loss.upper, 0.0) if loss.margin_based else loss.lower


cdef inline double highest_dual(const Loss* loss, double y) noexcept nogil:
    return max(y * loss.upper, 0.0) if loss.margin_based else loss.upper


cdef inline double clip_dual(const Loss* loss, double y, double u) noexcept nogil:
    """NaN becomes zero."""
    return max(min(u, highest_dual(loss, y)), lowest_dual(loss, y)) if u == u else 0


cdef inline double mobility(const Loss* loss, double u) noexcept nogil:
    """A weight for moving u, which vanishes at the ends of its range and at the kink at zero."""
    if loss.margin_based or loss.epsilon:
        return (1 - max(u / loss.upper, u / loss.lower)) * fabs(u)
    return (1 - u / loss.upper) * (1 - u / loss.lower)


cdef inline double excess(const Loss* loss, double y, double z) noexcept nogil:
    """How far the score lies beyond where the loss is zero; negative if it lies within."""
    return y * (y - z) if loss.margin_based else fabs(y - z) - loss.epsilon


cdef inline double final_slope(const Loss* loss, double y, double z) noexcept nogil:
    """The size of the loss's slope far out on the score's side of the target."""
    return loss.upper if y > z else -loss.lower


cdef inline double value(const Loss* loss, double y, double z) noexcept nogil:
    """NaN stays NaN."""
    if loss.family == LOGISTIC:
        return max(-y * z, 0.0) + log1p(exp(-fabs(z)))
    cdef double beyond = excess(loss, y, z), slope = final_slope(loss, y, z)
    beyond = (beyond + fabs(beyond)) / 2
    if loss.smoothing == 0 or beyond >= loss.smoothing * slope:
        return slope * (beyond - loss.smoothing * slope / 2)
    return beyond * beyond / (2 * loss.smoothing)


cdef inline double steepest_slope(const Loss* loss, double y, double z, double loss_at_z,
                                  double radius) noexcept nogil:
    """Bound the size of the loss's slope within `radius` of the score."""
    if loss.family == LOGISTIC:
        return min(2 * loss_at_z + DBL_MIN, 1.0) if radius < 0.5 else 1
    cdef double beyond = excess(loss, y, z) + radius, lipschitz = max(loss.upper, -loss.lower)
    if loss.smoothing == 0:
        return (beyond > 0) * lipschitz
    return min(max(beyond, 0.0) / loss.smoothing, lipschitz)


cdef inline double dual_loss(const Loss* loss, double y, double u) noexcept nogil:
    """It is concave and zero at zero, and the certificate depends on both."""
    cdef double size = fabs(u)
    if loss.family == LOGISTIC:
        return -size * log(size) - (1 - size) * log1p(-size) if 0 < size < 1 else 0
    return u * y - size * (loss.epsilon + loss.smoothing * size / 2)


cdef inline double dual_loss_size(const Loss* loss, double y, double u,
                                  double dual_loss_at_u) noexcept nogil:
    """The sum of the sizes of the terms of `dual_loss`: the scale of its rounding error."""
    if loss.family == LOGISTIC:
        return dual_loss_at_u
    return fabs(u) * (fabs(y) + loss.epsilon + loss.smoothing * fabs(u))


cdef inline double neg_gradient(const Loss* loss, double y, double z) noexcept nogil:
    """Minus a subgradient of the loss: the u that attains the maximum."""
    if loss.family == LOGISTIC:
        return y / (1 + exp(y * z))
    cdef double beyond = excess(loss, y, z)
    if not beyond > 0:
        return 0
    return copysign(min(beyond / loss.smoothing, final_slope(loss, y, z)), y - z)


cdef inline double prox_conjugate(const Loss* loss, double y, double z, double u,
                                  double q) noexcept nogil:
    """The v that maximises  dual_loss(v) - v z - q (v - u)^2 / 2."""
    cdef double gap
    if loss.family == LOGISTIC:
        return y * prox_entropy(y * z, y * u, q, 1e-9, &gap)
    return prox_quadratic(loss, y, z, u, q)


cdef inline double coordinate_step(const Loss* loss, double y, double z, double u, double q,
                                   double* gap) noexcept nogil:
    """`prox_conjugate`, as accurately as SDCA needs it. Sets `gap` to about the row's gap at u."""
    if loss.family == LOGISTIC:
        return y * prox_entropy(y * z, y * u, q, 0.25, gap)
    gap[0] = value(loss, y, z) - (dual_loss(loss, y, u) - u * z)
    return prox_quadratic(loss, y, z, u, q)


cdef inline double smoothed_neg_gradient(const Loss* loss, double y, double z, double multiplier,
                                         double mu, double* curvature) noexcept nogil:
    """Differentiate  max over u of  dual_loss(u) - u z - mu (u - multiplier)^2 / 2  twice in z.

    `mu` must be positive for a loss with kinks, and zero for the logistic loss.
    """
    cdef double odds, u
    if loss.family == LOGISTIC:
        odds = exp(-fabs(z))
        curvature[0] = odds / ((1 + odds) * (1 + odds))
        return y * (odds if y * z > 0 else 1) / (1 + odds)
    u = prox_quadratic(loss, y, z, multiplier, mu)
    curvature[0] = ((lowest_dual(loss, y) < u) & (u < highest_dual(loss, y))
                    & ((u != 0) | (loss.epsilon == 0))) * (1 / (loss.smoothing + mu))
    return u


cdef inline double kkt_margin(const Loss* loss, double y, double z, double u) noexcept nogil:
    """How far the score must move before u would; if u would move now, minus the violation."""
    if loss.family == LOGISTIC:  # u follows every move of the score
        return 0
    cdef double slope = y - z - loss.smoothing * u
    if loss.margin_based:  # the same as below, in fewer steps
        slope *= y
        return -slope if u == 0 else slope if fabs(u) == loss.upper else -fabs(slope)
    cdef double rising = copysign(loss.epsilon, u + 0.0) - slope
    cdef double falling = slope + copysign(loss.epsilon, 0.0 - u)
    return min(rising if u < loss.upper else INFINITY, falling if u > loss.lower else INFINITY)


cdef inline double prox_quadratic(const Loss* loss, double y, double z, double u,
                                  double q) noexcept nogil:
    cdef double slope = y - z - loss.smoothing * u, curvature = loss.smoothing + q
    if loss.epsilon == 0:
        return clip_dual(loss, y, u + slope / curvature)
    return clip_dual(loss, y, max(u + (slope - loss.epsilon) / curvature, 0.0)
                     + min(u + (slope + loss.epsilon) / curvature, 0.0))


cdef inline double prox_entropy(double margin, double u, double q, double last_step,
                                double* gap) noexcept nogil:
    """The logistic loss's prox for y = 1, by Newton's method, until a step is below `last_step`.

    The answer is sigmoid(t) at the root of  t + margin + q (sigmoid(t) - u).  By symmetry the root
    is negative, where that is convex, so Newton's method cannot fail.
    """
    cdef bint mirrored = margin + q * (0.5 - u) < 0
    cdef double t, p, step
    cdef int _
    if mirrored:
        margin, u = -margin, 1 - u
    if 0 < u < 1:
        t, p = log(u / (1 - u)), u
        gap[0] = (t + margin) * (u - 1 / (1 + exp(margin))) / 2
    else:
        t = min(-margin, 0.0)
        p = 1 / (1 + exp(-t))
        gap[0] = max(margin if u else -margin, 0.0) + log1p(exp(-fabs(margin)))
    if t > 0:
        t, p = 0, 0.5
    for _ in range(1000):  # a step far from the root gains about 1, and exp(-750) is 0
        step = (t + margin + q * (p - u)) / (1 + q * p * (1 - p))
        if not fabs(step) < INFINITY:
            p = u
            break
        t = min(t - step, 0.0)
        p = exp(t)
        p /= 1 + p
        if fabs(step) < last_step:
            break
    return 1 - p if mirrored else p
