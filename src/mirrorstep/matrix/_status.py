"""How a run of a matrix method ended."""

import warnings

from scipy.optimize import OptimizeResult

from .._running import STOPPED_BY_CALLBACK


def conclude(result: OptimizeResult, tol: float, stopped: bool, unit: str, advice: str) -> None:
    """Give a result with a `gap` its status, and warn the interface's caller of a missed tol."""
    missed = tol > 0 and not result.gap <= tol
    result.status = STOPPED_BY_CALLBACK if stopped else int(missed)
    result.success = result.status == 0
    ending = "The callback stopped the run after" if stopped else "Finished after"
    result.message = f"{ending} {result.nit} {unit}(s) with a gap of {result.gap:.3g}"
    result.message += f", short of tol={tol:g}. {advice}" if missed else "."
    if result.status == 1:
        from sklearn.exceptions import ConvergenceWarning  # slow to import

        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
