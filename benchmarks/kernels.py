"""Fixed amounts of work, on each build of the vector primitives."""

import os

import mirrorstep as ms

from . import data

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


class Predict(Text):
    def setup(self):
        self.X, y = data.load("text")
        self.model = ms.LinearClassifier(random_state=0).fit(self.X, y)

    def time_predict(self):
        self.model.predict(self.X)
