"""`minimize` beside hand-written NumPy loops, and the cost of a step as the problem grows."""

import runpy
from pathlib import Path

import numpy as np

import mirrorstep as ms

from .timing import seconds_a_step

HERE = Path(__file__).parent
EXAMPLE = runpy.run_path(str(HERE.parent / "examples" / "compiled_oracle.py"))


class LeastSquares:
    """Synthetic least squares in 100 variables, one row a step."""

    params = ["last", "inverse-step"]
    param_names = ["average"]
    unit = "times the NumPy loop's steps per second"

    def setup(self, average):
        rng = np.random.default_rng(0)
        self.A, self.average = rng.standard_normal((1000, 100)), average
        self.b = self.A @ rng.standard_normal(100) + rng.standard_normal(1000)
        self.rule = ms.steps.InverseSqrt(0.01)
        self.compiled = EXAMPLE["least_squares"](self.A, self.b)

    def draws(self, n_steps):
        return np.random.default_rng(0).integers(len(self.b), size=n_steps).tolist()

    def numpy_loop(self, n_steps):
        """No oracle is called, nothing is checked, and all draws and steps are made beforehand."""
        rows, b, x, total = list(self.A), self.b.tolist(), np.zeros(100), np.zeros(100)
        averaged = self.average != "last"
        for i, step in zip(self.draws(n_steps), self.rule.take(n_steps).tolist(), strict=True):
            if averaged:
                total += x / step
            row = rows[i]
            x -= (step * (row.dot(x) - b[i])) * row

    def minimize(self, oracle, n_steps):
        ms.minimize(oracle, np.zeros(100), step=self.rule, average=self.average, max_iter=n_steps)

    def with_compiled_oracle(self, n_steps):
        self.minimize(self.compiled, n_steps)

    def with_python_oracle(self, n_steps):
        rows, b, draw = list(self.A), self.b.tolist(), iter(self.draws(n_steps)).__next__

        def oracle(x, rng):
            i = draw()
            row = rows[i]
            return (row.dot(x) - b[i]) * row

        self.minimize(oracle, n_steps)

    def speed_up(self, run, n_steps):
        loop, ours = seconds_a_step((self.numpy_loop, 50_000), (run, n_steps))
        return loop / ours

    def track_compiled_oracle(self, average):
        return self.speed_up(self.with_compiled_oracle, 500_000)

    def track_python_oracle(self, average):
        return self.speed_up(self.with_python_oracle, 50_000)

    def time_compiled_oracle(self, average):
        self.with_compiled_oracle(500_000)


class BlockSteps:
    """Averaged steps on blocks of 100 variables, with the run's setting up included."""

    params = [["compiled", "python"], ["smd", "sbda-u"], [10_000, 100_000, 1_000_000]]
    param_names = ["oracle", "method", "variables"]
    unit = "nanoseconds a step"

    def setup(self, oracle, method, variables):
        self.oracle, self.n_steps = lambda x, rng, block: x[block] - rng.random(), 300_000
        if oracle == "compiled":
            self.oracle = EXAMPLE["compile_oracle"](HERE / "separable.c", "separable")
            self.n_steps = 3_000_000

    def track_step(self, oracle, method, variables):
        def run(n_steps):
            ms.minimize(
                self.oracle,
                np.zeros(variables),
                method,
                step=ms.steps.InverseSqrt(1),
                average="uniform",
                blocks=variables // 100,
                blockwise=True,
                max_iter=n_steps,
            )

        return 1e9 * seconds_a_step((run, self.n_steps), rounds=3)[0]


class Projection:
    params = [["Ball", "Simplex", "CappedSimplex", "Entropy"], [100, 10_000, 1_000_000]]
    param_names = ["geometry", "variables"]
    unit = "nanoseconds a variable for a whole step"

    def track_step(self, name, variables):
        geometry = {
            "Ball": ms.geometry.Ball(1),
            "Simplex": ms.geometry.Simplex(),
            "CappedSimplex": ms.geometry.CappedSimplex(1, 3 / variables),
            "Entropy": ms.geometry.Entropy(),
        }[name]
        # Each step moves every variable by about its own size, and presses on the constraint.
        noise = np.random.default_rng(0).standard_normal(variables + 1000) - 1
        rule = ms.steps.Constant(1 if name == "Entropy" else 1 / variables)

        def run(n_steps):
            offsets = iter(range(n_steps))

            def oracle(x, rng):
                return noise[next(offsets) % 1000 :][:variables]

            x0 = np.full(variables, 1 / variables)
            ms.minimize(oracle, x0, geometry=geometry, step=rule, max_iter=n_steps)

        n_steps = max(2_000_000 // variables, 20)
        return 1e9 * seconds_a_step((run, n_steps), rounds=3)[0] / variables
