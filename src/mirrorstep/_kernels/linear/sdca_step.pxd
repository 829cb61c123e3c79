# A step of dual coordinate ascent. With reach_i = share_i / l2 and the rows centred on `centre`,
#
#     w = soft(sum_i reach_i pull_i (x_i - centre), l1 / l2),    imbalance = sum_i reach_i pull_i
#     score_i = <w, x_i - centre> + anchor + stiffness imbalance
#
# and a step maximises the dual in one pull, or with an L1 part a lower bound on it:
#
#     pull_i <- argmax over u of  worth(u) - u score_i - reach_i curvature_i (u - pull_i)^2 / 2
#
# where curvature_i = |x_i - centre|^2 + stiffness. A free intercept needs imbalance = 0, which the
# method of multipliers brings about: `anchor += stiffness * imbalance` after each sweep. Centring
# is implicit: only `combination = sum_i reach_i pull_i x_i` is stored, so rows stay sparse. That
# needs a linear map, so with an L1 part the centre must be zero.
#
# Given a positive `head_start`, step t of the first sweep multiplies its score and curvature by
# (n + head_start) / (t + 1 + head_start), as if the rows seen so far stood for all n. That makes
# the sweep a primal stochastic descent with steps of about 1 / (alpha t): the Modified-SGD start of
# Shalev-Shwartz and Zhang.

from libc.math cimport sqrt

from . cimport loss as losses
from .loss cimport Loss
from ..core.rows cimport Rows


# The fields of `_linear.ascent_terms.Terms` that a step needs.
cdef struct Terms:
    Loss loss
    double shrinkage
    double centre_norm
    double softest
    double stiffest
    double head_start


# All that a step needs to know of a row.
cdef struct Variable:
    double pull
    double target
    double reach
    double squared_norm  # of the centred row
    double along_centre  # <x_i, centre>


# The numbers that one problem's steps carry along.
cdef struct Course:
    double anchor
    double stiffness
    double imbalance
    double last_imbalance
    double along_centre  # <combination, centre>
    # Sums over the sweep so far.
    double gap
    double squared_violation
    double n_moved


cdef inline Terms as_terms(terms) except *:
    return Terms(losses.as_loss(terms.loss), terms.shrinkage, terms.centre_norm, terms.softest,
                 terms.stiffest, terms.head_start)


cdef inline Py_ssize_t run_length(Rows rows, Py_ssize_t count) noexcept nogil:
    """How many neighbouring rows to take in a row. Memory is quicker to read in long pieces."""
    cdef Py_ssize_t wanted = 32 if rows.strided else 1500 * rows.n_rows // (rows.n_entries + 1)
    return max(min(wanted, 32, count // 1024), 1)


cdef inline double fraction_seen(const Terms* terms, Py_ssize_t t, Py_ssize_t count) noexcept nogil:
    return (t + 1 + terms.head_start) / (count + terms.head_start) if terms.head_start > 0 else 1


cdef inline double step(const Terms* terms, Course* course, Variable* variable, double product,
                        double fraction, double boost, double caution,
                        double* slack) noexcept nogil:
    """Move a pull, given its row's `product` with the thresholded combination.

    Returns the multiple of the row to add to that, which is `boost` times the true one. The
    curvature is taken `caution` times. `slack` is set to the row's `settled_by` before the step.
    """
    cdef const Loss* loss = &terms.loss
    cdef double stiffness, pull, gap, change
    cdef double score = product + (
        course.imbalance * (terms.centre_norm + course.stiffness - variable.along_centre)
        - course.along_centre
    )
    if fraction != 1:
        score /= fraction
        caution /= fraction
    score += course.anchor
    slack[0] = 0 if loss.logistic else losses.settled_by(
        loss, variable.target, score, variable.pull)
    if not slack[0] <= 0:
        return 0
    stiffness = variable.reach * (variable.squared_norm + course.stiffness) * caution
    if loss.logistic:
        pull = variable.target * losses.nearby_probability(
            variable.target * score, variable.target * variable.pull, stiffness, &gap)
    else:
        pull = losses.nearby_pull(loss, variable.target, score, variable.pull, stiffness)
        gap = losses.row_gap(loss, variable.target, score, variable.pull)
    course.gap += variable.reach * gap
    course.squared_violation += slack[0] * slack[0]
    course.n_moved += 1

    change = boost * variable.reach * (pull - variable.pull)
    variable.pull = pull
    course.imbalance += change
    course.along_centre += change * variable.along_centre
    return change


cdef inline double end_sweep(const Terms* terms, Course* course) noexcept nogil:
    """Move the anchor and clear the sweep's sums. Return its typical violation."""
    cdef double violation = sqrt(course.squared_violation / max(course.n_moved, 1.0))
    course.anchor += course.stiffness * course.imbalance
    # Stiffness speeds the intercept up and slows the pulls down, so it grows only while the
    # intercept keeps travelling the same way.
    if course.imbalance * course.last_imbalance > 0:
        course.stiffness = min(1.5 * course.stiffness, terms.stiffest)
    else:
        course.stiffness = max(0.5 * course.stiffness, terms.softest)
    course.last_imbalance = course.imbalance
    course.gap = course.squared_violation = course.n_moved = 0
    return violation
