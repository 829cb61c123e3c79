"""Fixed amounts of work, on each build of the vector primitives.

asv tracks results by the names of classes, methods and parameters, so those never change. In them,
"multiply" is matvec, "combine" is rmatvec, and a "lane" is one output of a multivector.
"""

import os

import numpy as np

import mirrorstep as ms
from mirrorstep._kernels.linear import hessian
from mirrorstep._kernels.linear.coordinate_descent import ColumnCache
from mirrorstep._kernels.linear.sdca import DualCoordinates
from mirrorstep._kernels.linear.sdca_batched import ROW, BatchedCoordinates
from mirrorstep._objective.certificate import certify
from mirrorstep._objective.design import as_rows
from mirrorstep._objective.losses import CLASSIFICATION
from mirrorstep._objective.penalties import Penalty
from mirrorstep._objective.problem import Point, Problem
from mirrorstep._objective.products import matvecs, rmatvecs
from mirrorstep._objective.statistics import MemoryStats
from mirrorstep._solvers.sdca.parameters import StepParameters, variables_of
from mirrorstep._solvers.sdca.threads import ThreadTeam

from . import data

HINGE = CLASSIFICATION["hinge"]
SETTINGS = {
    "dual": {"solver": "dual"},
    "smd": {"solver": "smd"},
    "smd averaged": {"average": "inverse-step"},
    "smd 1000 blocks": {"blocks": 1000},
    "sbda": {"solver": "sbda"},
    "smd frequent resets": {"step": ms.steps.Constant(5e4), "average": "uniform"},
}


class Text:
    timeout = 300

    def setup_cache(self):
        data.save("text")


class TwoEpochs(Text):
    params = [list(SETTINGS), ["auto", "portable"]]
    param_names = ["settings", "simd"]

    def setup(self, settings, simd):
        os.environ["MIRRORSTEP_SIMD"] = simd
        self.X, self.y = data.load("text")
        options = {"alpha": 1e-5, "tol": 0, "max_iter": 2, "random_state": 0}
        self.model = ms.LinearClassifier(**options, **SETTINGS[settings])

    def time_fit(self, settings, simd):
        self.model.fit(self.X, self.y)


class Passes(Text):
    """Each kernel that reads the rows, alone. The floor for them all is SciPy's product."""

    params = [["auto", "portable"]]
    param_names = ["simd"]
    number = 1  # a sweep changes its solver, so each needs a new setup

    def setup(self, simd):
        os.environ["MIRRORSTEP_SIMD"] = simd
        self.X, y = data.load("text")
        self.rows, rng = as_rows(self.X), np.random.default_rng(0)
        (n_rows, n_features), row_weights = self.X.shape, np.full(len(y), 1 / len(y))
        spec = HINGE, Penalty(l2=1e-5), False, None
        self.problem = Problem(*spec, self.rows, 2.0 * y - 1, row_weights)
        self.coefs, self.codes = (
            rng.standard_normal((16, n_features)),
            rng.integers(16, size=n_rows),
        )
        self.dual_coefs = rng.random((16, n_rows))
        self.variables = variables_of(self.problem, MemoryStats(self.rows, row_weights, False))

    def time_scipy_product(self, simd):
        self.X @ self.coefs[0]

    def time_scan(self, simd):
        as_rows(self.X)

    def time_multiply(self, simd):
        self.rows.matvec(self.coefs[0])

    def time_combine(self, simd):
        self.rows.rmatvec(self.dual_coefs[0])

    def time_multiply_16_lanes(self, simd):
        matvecs(self.rows, self.coefs)

    def time_combine_16_lanes(self, simd):
        rmatvecs(self.rows, self.problem.row_weights, self.dual_coefs)

    def time_check(self, simd):
        certify(self.problem, Point(self.coefs[0], 0, self.problem.targets * self.dual_coefs[0]))

    def time_hessian_product(self, simd):
        hessian.product(
            self.rows, np.arange(self.rows.n_rows), self.dual_coefs[0], self.coefs[0], 0
        )

    def time_gather_columns(self, simd):
        ColumnCache(self.rows, simd == "auto").gather(np.arange(0, self.rows.n_features, 4))

    def sweep(self, float32, team=None):
        kernel = DualCoordinates(self.rows, StepParameters(HINGE), self.variables, 0)
        kernel.load(0, float32, 2 if team else 1)
        kernel.shrink(None)
        kernel.advance(self.rows.n_rows, -1, team)

    def time_dual_sweep(self, simd):
        self.sweep(float32=False)

    def time_dual_sweep_in_float32(self, simd):
        self.sweep(float32=True)

    def time_dual_sweep_on_two_threads(self, simd):
        with ThreadTeam(self.rows, 2) as team:
            self.sweep(float32=True, team=team)

    def time_dual_sweep_of_16_lanes(self, simd):
        given = np.zeros(self.rows.n_rows, ROW)
        given["C"], given["squared_norm"] = self.variables["C"], self.rows.squared_norms
        given["labels"] = 1 << self.codes
        BatchedCoordinates(self.rows, StepParameters(HINGE), given, 16, 0).sweep()


class Classes:
    """The primal solver and prediction, with one score for a row and with many."""

    params = [["text", "ten classes", "100 classes"]]
    param_names = ["data"]
    timeout = 300

    def setup_cache(self):
        data.save(*self.params[0])

    def setup(self, name):
        self.X, self.y = data.load(name)
        self.model = ms.LinearClassifier(solver="smd", tol=0, max_iter=2, random_state=0)
        self.model.fit(self.X, self.y)

    def time_two_primal_epochs(self, name):
        self.model.fit(self.X, self.y)

    def time_predict(self, name):
        self.model.predict(self.X)
