"""Non-negative least squares on synthetic data, with an oracle written in C.

The whole loop runs without the GIL. Needs a C compiler that takes GCC's flags.
"""

import ctypes
import os
import shlex
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy
import scipy.optimize

import mirrorstep as ms

DOUBLES = ctypes.POINTER(ctypes.c_double)
INT64 = ctypes.c_int64
ORACLE = ctypes.CFUNCTYPE(
    ctypes.c_int, DOUBLES, INT64, DOUBLES, INT64, INT64, ctypes.c_uint64, ctypes.c_void_p
)


class Data(ctypes.Structure):
    _fields_ = (("A", DOUBLES), ("b", DOUBLES), ("n_rows", INT64))


def compile_oracle(source, name, data=None):
    """Return the function `name` of a C file, with a pointer to the structure `data`."""
    with tempfile.TemporaryDirectory() as folder:
        library = os.path.join(folder, f"{name}.so")
        compiler = shlex.split(os.environ.get("CC", "cc"))
        subprocess.run([*compiler, "-O3", "-shared", "-fPIC", source, "-o", library], check=True)
        function = ORACLE((name, ctypes.CDLL(library)))
    pointer = None if data is None else ctypes.cast(ctypes.pointer(data), ctypes.c_void_p)
    return scipy.LowLevelCallable(function, pointer)


def least_squares(A, b):
    """Return the oracle for C-ordered float64 arrays. It keeps them alive."""
    data = Data(A.ctypes.data_as(DOUBLES), b.ctypes.data_as(DOUBLES), len(b))
    data.arrays = A, b
    return compile_oracle(Path(__file__).with_name("least_squares.c"), "least_squares", data)


def main():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2000, 100))
    b = A @ rng.standard_normal(100) + rng.standard_normal(2000)
    oracle = least_squares(A, b)

    started = time.perf_counter()
    result = ms.minimize(
        oracle, np.zeros(100), geometry=ms.geometry.Box(0, np.inf), max_iter=2_000_000, rng=0
    )
    seconds = time.perf_counter() - started
    print(f"{result.nit:,} steps in {seconds:.2f} s")
    print(f"objective {np.mean((A @ result.x - b) ** 2) / 2:.4f}")
    print(f"optimum   {scipy.optimize.nnls(A, b)[1] ** 2 / (2 * len(b)):.4f}")


if __name__ == "__main__":
    main()
