# A step of proximal SDCA. With C_i = row_weight_i / l2 and the rows centred on `centre`,
#
#     w = soft_threshold(sum_i C_i u_i (x_i - centre), l1 / l2),    dual_sum = sum_i C_i u_i
#     score_i = <w, x_i - centre> + multiplier + rho dual_sum
#
# and a step maximises the dual in one variable, or with an L1 part a lower bound on it:
#
#     u_i <- argmax over u of  dual_loss(u) - u score_i - q_i (u - u_i)^2 / 2
#
# where q_i = C_i (|x_i - centre|^2 + rho). A free intercept needs dual_sum = 0, which an augmented
# Lagrangian brings about: `multiplier += rho * dual_sum` after each sweep. Centring is implicit:
# only v = sum_i C_i u_i x_i is stored, so rows stay sparse. That needs a linear map from v to w, so
# with an L1 part the centre must be zero.
#
# Given a positive `t0`, step t of the first sweep multiplies its score and q_i by
# (n + t0) / (t + 1 + t0), as if the rows seen so far stood for all n. That makes the sweep a
# stochastic gradient descent with steps of about 1 / (alpha t): the Modified-SGD start of
# Shalev-Shwartz and Zhang.

from libc.math cimport sqrt

from ..core.rows cimport Rows
from . cimport loss as formulas
from .loss cimport Loss


# The fields of `_solvers.sdca.parameters.StepParameters` that a step needs.
cdef struct Parameters:
    Loss loss
    double threshold
    double centre_norm
    double min_rho
    double max_rho
    double t0


# All that a step needs to know of a row.
cdef struct Variable:
    double u
    double target
    double C
    double squared_norm  # of the centred row
    double along_centre  # <x_i, centre>


# The numbers that one problem's steps carry along.
cdef struct SweepState:
    double multiplier
    double rho
    double dual_sum
    double last_dual_sum
    double along_centre  # <v, centre>
    # Sums over the sweep so far.
    double gap
    double squared_violation
    double n_moved


cdef inline Parameters as_parameters(given) except *:
    return Parameters(formulas.as_loss(given.loss), given.threshold, given.centre_norm,
                      given.min_rho, given.max_rho, given.t0)


cdef inline Py_ssize_t run_length(Rows rows, Py_ssize_t count) noexcept nogil:
    """How many neighbouring rows to take in a row. Memory is quicker to read in long pieces."""
    cdef Py_ssize_t wanted = 32 if rows.strided else 1500 * rows.n_rows // (rows.n_entries + 1)
    return max(min(wanted, 32, count // 1024), 1)


cdef inline double fraction_seen(const Parameters* parameters, Py_ssize_t t,
                                 Py_ssize_t count) noexcept nogil:
    return (t + 1 + parameters.t0) / (count + parameters.t0) if parameters.t0 > 0 else 1


cdef inline double step(const Parameters* parameters, SweepState* state, Variable* variable,
                        double product, double fraction, double aggregation, double sigma,
                        double* margin) noexcept nogil:
    """Move a dual variable, given its row's `product` with the thresholded v.

    Returns the multiple of the row to add to v. For CoCoA+, that is `aggregation` times the true
    one, and q_i is taken `sigma` times. `margin` is set to the row's KKT margin after the step.
    """
    cdef const Loss* loss = &parameters.loss
    cdef double q, u, gap, change
    cdef double score = product + (
        state.dual_sum * (parameters.centre_norm + state.rho - variable.along_centre)
        - state.along_centre
    )
    if fraction != 1:
        score /= fraction
        sigma /= fraction
    score += state.multiplier
    margin[0] = formulas.kkt_margin(loss, variable.target, score, variable.u)
    if not margin[0] <= 0:
        return 0
    q = variable.C * (variable.squared_norm + state.rho) * sigma
    u = formulas.coordinate_step(loss, variable.target, score, variable.u, q, &gap)
    state.gap += variable.C * gap
    state.squared_violation += margin[0] * margin[0]
    state.n_moved += 1
    margin[0] = formulas.kkt_margin(loss, variable.target, score + q * (u - variable.u), u)

    change = aggregation * variable.C * (u - variable.u)
    variable.u = u
    state.dual_sum += change
    state.along_centre += change * variable.along_centre
    return change


cdef inline double end_sweep(const Parameters* parameters, SweepState* state) noexcept nogil:
    """Update the multiplier and clear the sweep's sums. Return its typical KKT violation."""
    cdef double violation = sqrt(state.squared_violation / max(state.n_moved, 1.0))
    state.multiplier += state.rho * state.dual_sum
    # A larger rho speeds the intercept up and slows the dual variables down, so it grows only while
    # the intercept keeps travelling the same way.
    if state.dual_sum * state.last_dual_sum > 0:
        state.rho = min(1.5 * state.rho, parameters.max_rho)
    else:
        state.rho = max(0.5 * state.rho, parameters.min_rho)
    state.last_dual_sum = state.dual_sum
    state.gap = state.squared_violation = state.n_moved = 0
    return violation
