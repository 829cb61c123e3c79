"""The choice among the builds of the C primitives."""

import os

from .._kernels.core.rows import cpu_has_avx2
from .checks import check_choice


def instruction_set() -> str:
    """Return the build of the vector primitives in use: "avx2" or "portable"."""
    wanted = os.environ.get("MIRRORSTEP_SIMD") or "auto"
    check_choice("the environment variable MIRRORSTEP_SIMD", wanted, ("auto", "portable"))
    return "avx2" if wanted == "auto" and cpu_has_avx2() else "portable"
