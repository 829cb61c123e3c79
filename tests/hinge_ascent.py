"""A transcription of dual ascent for the hinge loss, which centres the rows explicitly."""

import numpy as np

from mirrorstep._kernels.linear.sdca import make_variables
from mirrorstep._objective.losses import Loss
from mirrorstep._solvers.sdca.parameters import Terms


class HingeAscent:
    def __init__(self, X, signs, fit_intercept, head_start):
        rng = np.random.default_rng(2)
        self.X, self.signs, self.reach = X, signs, rng.uniform(0.1, 3, len(X))
        self.centre = fit_intercept * rng.normal(0, 0.1, X.shape[1])
        self.centred = X - self.centre
        self.stiffness, self.head_start = 0.2 * fit_intercept, head_start
        limits = self.stiffness * np.array([0.25, 1, 2])
        self.terms = Terms(Loss(one_sided=True), 0, self.centre @ self.centre, *limits, head_start)
        self.pulls, self.anchor, self.last_imbalance, self.violations = np.zeros(len(X)), 0, 0, []

    def variables(self):
        lengths = (self.centred**2).sum(axis=1), self.X @ self.centre
        return make_variables(self.signs, self.reach, 1, *lengths)

    def factors(self):
        return self.signs * self.reach * self.pulls

    def combination(self):
        return self.factors() @ self.X

    def coef(self):
        return self.factors() @ self.centred

    def slope(self, i, inflation=1):
        score = self.centred[i] @ self.coef() + self.anchor + self.stiffness * self.factors().sum()
        return 1 - self.signs[i] * inflation * score

    def step(self, t, i, caution=1):
        """Take row i as step t of the sweep, and return its slack."""
        n_rows, head_start = len(self.X), self.head_start
        inflation = (n_rows + head_start) / (t + 1 + head_start) if head_start else 1
        slope = self.slope(i, inflation)
        slack = {0: -slope, 1: slope}.get(self.pulls[i], -abs(slope))
        self.violations += [slope] * bool(slack <= 0)
        curvature = self.reach[i] * (self.centred[i] @ self.centred[i] + self.stiffness)
        self.pulls[i] = np.clip(self.pulls[i] + slope / (caution * inflation * curvature), 0, 1)
        return slack

    def end_sweep(self):
        """Return the typical violation."""
        imbalance, terms = self.factors().sum(), self.terms
        self.anchor += self.stiffness * imbalance
        factor = 1.5 if imbalance * self.last_imbalance > 0 else 0.5
        self.stiffness = np.clip(factor * self.stiffness, terms.softest, terms.stiffest)
        violation = np.sqrt(np.mean(np.square(self.violations)))
        self.last_imbalance, self.head_start, self.violations = imbalance, 0, []
        return violation
