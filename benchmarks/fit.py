"""Whole fits, each to a certified gap."""

import mirrorstep as ms

from . import data
from .public import estimator
from .timing import peak_bytes


class Fit:
    """Default settings, so a relative gap of 1e-3."""

    params = [list(data.MAKERS)]
    param_names = ["data"]
    timeout = 300

    def setup_cache(self):
        data.save(*data.MAKERS)

    def setup(self, name):
        self.X, self.y = data.load(name)
        self.model = ms.LinearClassifier(alpha=1 / len(self.y), random_state=0)

    def time_fit(self, name):
        self.model.fit(self.X, self.y)

    def time_fit_on_two_threads(self, name):
        self.model.set_params(n_jobs=2).fit(self.X, self.y)

    def peakmem_fit(self, name):
        self.model.fit(self.X, self.y)

    def track_memory_beyond_x(self, name):
        return peak_bytes(lambda: self.model.fit(self.X, self.y))

    track_memory_beyond_x.unit = "bytes"


class Losses:
    """Each kind of loss with each penalty, at default settings."""

    names = ["text", "raw", "counts", "fields", "embeddings"]
    params = [names, ["hinge", "log_loss", "squared_error"], ["l2", "l1", "elasticnet"]]
    param_names = ["data", "loss", "penalty"]
    timeout = 300
    rounds, repeat, number, warmup_time = 1, (1, 5, 5.0), 1, 0

    def setup_cache(self):
        data.save(*self.names)

    def setup(self, name, loss, penalty):
        self.X, self.y = data.load(name)
        self.model = estimator(loss, penalty=penalty)

    def time_fit(self, name, loss, penalty):
        self.model.fit(self.X, self.y)


class ToGap:
    """The solvers side by side: the measurement behind solver="auto"."""

    params = [["dual", "smd", "sbda"], [1e-3, 1e-4, 1e-5], [1e-2, 1e-3]]
    param_names = ["solver", "alpha", "tol"]
    timeout = 300
    rounds, repeat, number, warmup_time = 1, (1, 5, 5.0), 1, 0

    def setup_cache(self):
        data.save("text")

    def setup(self, solver, alpha, tol):
        self.X, self.y = data.load("text")
        self.model = ms.LinearClassifier(solver=solver, alpha=alpha, tol=tol, random_state=0)

    def time_to_gap(self, solver, alpha, tol):
        self.model.fit(self.X, self.y)

    def track_epochs_to_gap(self, solver, alpha, tol):
        model = self.model.fit(self.X, self.y)
        if model.dual_gap_ > tol * model.objective_:
            raise RuntimeError("the gap was not reached")
        return float(model.history_["epoch"][-1])

    track_epochs_to_gap.unit = "epochs"
