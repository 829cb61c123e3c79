"""A transcription of SDCA for the hinge loss, which centres the rows explicitly."""

import numpy as np

from mirrorstep._kernels.linear.sdca import make_variables
from mirrorstep._objective.losses import CLASSIFICATION
from mirrorstep._solvers.sdca.parameters import StepParameters


class PlainSdca:
    """Its dual variables `a` lie in [0, 1]. The kernel's are those times the signs."""

    def __init__(self, X, signs, fit_intercept, t0):
        rng = np.random.default_rng(2)
        self.X, self.signs, self.C = X, signs, rng.uniform(0.1, 3, len(X))
        self.centre = fit_intercept * rng.normal(0, 0.1, X.shape[1])
        self.centred = X - self.centre
        self.rho, self.t0 = 0.2 * fit_intercept, t0
        centre_norm, rhos = self.centre @ self.centre, self.rho * np.array([0.25, 1, 2])
        self.parameters = StepParameters(CLASSIFICATION["hinge"], 0, centre_norm, *rhos, t0)
        self.a, self.multiplier, self.last_dual_sum, self.violations = np.zeros(len(X)), 0, 0, []

    def variables(self):
        lengths = (self.centred**2).sum(axis=1), self.X @ self.centre
        return make_variables(self.signs, self.C, 1, *lengths)

    def factors(self):
        return self.signs * self.C * self.a

    def v(self):
        return self.factors() @ self.X

    def coef(self):
        return self.factors() @ self.centred

    def scores(self):
        return self.centred @ self.coef() + self.multiplier + self.rho * self.factors().sum()

    def slope(self, i, inflation=1):
        score = self.centred[i] @ self.coef() + self.multiplier + self.rho * self.factors().sum()
        return 1 - self.signs[i] * inflation * score

    def step(self, t, i, sigma=1):
        """Take row i as step t of the sweep, and return its KKT margin."""
        inflation = (len(self.X) + self.t0) / (t + 1 + self.t0) if self.t0 else 1
        slope = self.slope(i, inflation)
        kkt_margin = {0: -slope, 1: slope}.get(self.a[i], -abs(slope))
        self.violations += [slope] * bool(kkt_margin <= 0)
        curvature = self.C[i] * (self.centred[i] @ self.centred[i] + self.rho)
        self.a[i] = np.clip(self.a[i] + slope / (sigma * inflation * curvature), 0, 1)
        return kkt_margin

    def step_and_margin(self, t, i, sigma):
        """Take the step, and return the KKT margin after it, as damped by `sigma`."""
        inflation = (len(self.X) + self.t0) / (t + 1 + self.t0) if self.t0 else 1
        before = self.slope(i, inflation)
        self.step(t, i, sigma)
        slope = before + sigma * (self.slope(i, inflation) - before)
        return {0: -slope, 1: slope}.get(self.a[i], 0)

    def end_sweep(self):
        """Return the typical violation."""
        dual_sum, parameters = self.factors().sum(), self.parameters
        self.multiplier += self.rho * dual_sum
        factor = 1.5 if dual_sum * self.last_dual_sum > 0 else 0.5
        self.rho = np.clip(factor * self.rho, parameters.min_rho, parameters.max_rho)
        violation = np.sqrt(np.mean(np.square(self.violations)))
        self.last_dual_sum, self.t0, self.violations = dual_sum, 0, []
        return violation
