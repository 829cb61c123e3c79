"""From a user's oracle to a kernel's."""

import ctypes
import inspect
import re
from typing import Any

import numpy as np
from scipy import LowLevelCallable

from .._kernels.convex.oracles import CompiledOracle, Oracle, PythonOracle
from .._utils.seeds import draw_seed
from .._utils.types import Floats
from .problem import OracleProblem

SIGNATURE = "int (double *, int64_t, double *, int64_t, int64_t, uint64_t, void *)"

# ctypes, cffi and Cython each have their own names for the same types.
_LONG = ctypes.sizeof(ctypes.c_long) == 8
_SPELLINGS = {
    "uint64_t": "u(nsigned )?(PY_LONG_LONG|long ?long" + "|long" * _LONG + ")",
    "int64_t": "PY_LONG_LONG|long ?long" + "|long" * _LONG,
    "int": "int32_t" + "|long" * (not _LONG),
    "": "const",
}


def check_oracle(oracle: Any, blockwise: bool) -> None:
    if isinstance(oracle, Oracle):  # one of the library's own
        return
    if isinstance(oracle, LowLevelCallable):
        given = oracle.signature
        for name, spellings in _SPELLINGS.items():
            given = re.sub(rf"\b({spellings})\b", name, given)
        if given.replace(" ", "") != SIGNATURE.replace(" ", ""):
            raise ValueError(
                f"a compiled oracle must have the signature {SIGNATURE!r}, got {oracle.signature!r}"
            )
        return
    if not callable(oracle):
        raise ValueError(f"oracle must be a function or a scipy.LowLevelCallable, got {oracle!r}")
    if isinstance(oracle, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        raise ValueError("wrap a compiled oracle in scipy.LowLevelCallable")
    try:
        signature = inspect.signature(oracle, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # its first call will tell
    try:
        signature.bind(*range(2 + blockwise))
    except TypeError:
        raise ValueError(
            f"the oracle takes {signature}, but must take (x, rng), or (x, rng, block) with "
            "blockwise=True"
        ) from None


def kernel_oracle(oracle: Any, problem: OracleProblem, rng: np.random.Generator) -> Oracle:
    if isinstance(oracle, Oracle):
        return oracle
    if isinstance(oracle, LowLevelCallable):
        if any(packer.mirror.is_complex for packer in problem.space.layout.packers.values()):
            raise ValueError("a compiled oracle takes real matrices only")
        # SciPy's own routines also read the capsule from there. Its context is the user's data.
        return CompiledOracle(tuple.__getitem__(oracle, 0), oracle, draw_seed(rng))
    layout = problem.space.layout

    def on_matrices(x: Floats, rng: np.random.Generator, *block: slice) -> Floats:
        return packed_gradient(problem, oracle(layout.unpack(x), rng, *block), *block)

    return PythonOracle(problem.blockwise, on_matrices if layout.packers else oracle, rng)


def packed_gradient(problem: OracleProblem, answer: Any, block: slice | None = None) -> Floats:
    """Return the answer of an oracle on matrices, as a kernel reads it."""
    packed = problem.space.layout.pack("the subgradient", answer, block, is_gradient=True)
    return packed if problem.blockwise else packed.reshape(problem.space.shape)
