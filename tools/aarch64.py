"""Debian's Python for 64-bit ARM, unpacked into a folder and run by QEMU, for `dev.py aarch64`."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

# The tests of the compiled kernels and of the certificate. Emulation is too slow for all tests.
TESTS = [
    "tests/convex/test_geometry.py",
    "tests/convex/test_minimize.py",
    "tests/files/test_svmlight.py",
    "tests/files/test_svmlight_writer.py",
    "tests/linear/test_certificate.py",
    "tests/linear/test_offsets_and_collinearity.py",
    "tests/matrices/test_mimo.py",
    "tests/matrices/test_precision.py",
    "tests/matrices/test_von_neumann.py",
    "tests/solvers/test_draws.py",
    "tests/solvers/test_multivector.py",
    "tests/solvers/test_newton.py",
    "tests/solvers/test_rows.py",
    "tests/solvers/test_sbda.py",
    "tests/solvers/test_sdca.py",
    "tests/solvers/test_smd.py",
]
# Tests in those files that each take long when emulated.
TOO_SLOW = [
    "test_every_method_finds_a_matrix_with_no_constants_given",
    "test_the_agents_come_near_the_optimum",
    "test_the_constants_are_true_and_nearly_attained",
    "test_where_a_products_sizes_come_from",
]
TEST_REQUIREMENTS = ["pytest", "pytest-xdist", "cvxpy", "pandas"]

PROGRAMS = "aarch64-linux-gnu-gcc", "qemu-aarch64"
HOST_PACKAGES = "gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user"
ARM_PACKAGES = "python3", "libpython3-dev", "libstdc++6"
# Graviton2's core. QEMU's default one has SVE and pointer authentication, both slow to emulate.
PROCESSOR = "neoverse-n1"

CROSS_FILE = """\
[binaries]
c = 'aarch64-linux-gnu-gcc'
ar = 'aarch64-linux-gnu-ar'
strip = 'aarch64-linux-gnu-strip'
cython = 'cython'
python = '{python}'
exe_wrapper = ['qemu-aarch64', '-L', '{root}']

[built-in options]
c_args = ['-idirafter', '{root}/usr/include']  # for Debian's pyconfig.h

[host_machine]
system = 'linux'
cpu_family = 'aarch64'
cpu = 'aarch64'
endian = 'little'
"""


def pytest_options() -> list[str]:
    """A test's path or a `-k` after these takes the place of `TESTS` or `TOO_SLOW`."""
    paths = f"--override-ini=testpaths={' '.join(TESTS)}"
    return [paths, "-k", f"not ({' or '.join(TOO_SLOW)})", "-p", "tools.sample_cases"]


class Machine:
    """An ARM file system with Python in it, and the files that let Meson and pip build for it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.root = folder, folder / "root"
        self.python, self.cross_file = folder / "python", folder / "cross.ini"
        self.site = self.root / "usr/lib/python3/dist-packages"

    def set_up(self) -> None:
        if not self.python.exists():  # It is written last, so an interrupted download is resumed.
            self.unpack_python()
        self.cross_file.write_text(CROSS_FILE.format(python=self.python, root=self.root))
        # `-0` makes this script `sys.executable`, so that a test's subprocesses are emulated too.
        root = shlex.quote(str(self.root))
        self.python.write_text(
            f"#!/bin/sh\nexec qemu-aarch64 -cpu {PROCESSOR} -L {root} -E PYTHONHOME={root}/usr"
            f' -0 "$0" {root}/usr/bin/python3 "$@"\n'
        )
        self.python.chmod(0o755)

    def unpack_python(self) -> None:
        """APT gets lists and a cache of its own, so the machine's packages stay as they are."""
        print("Downloading Debian's Python for aarch64", file=sys.stderr)
        state = self.folder / "apt"
        for name in ("lists", "archives"):
            (state / name / "partial").mkdir(parents=True, exist_ok=True)
        (state / "status").touch()
        options = {
            "APT::Architecture": "arm64",
            "APT::Architectures": "arm64",
            "APT::Install-Recommends": "false",
            "Debug::NoLocking": "true",
            "Dir::Cache": state,
            "Dir::State": state,
            "Dir::State::status": state / "status",
        }
        apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in options.items())]
        subprocess.run([*apt, "update"], check=True)
        subprocess.run([*apt, "install", "--download-only", *ARM_PACKAGES], check=True)
        for package in sorted((state / "archives").glob("*.deb")):
            subprocess.run(["dpkg-deb", "--extract", package, self.root], check=True)
        if not (self.root / "lib").exists():  # From Debian 13 on, packages hold only /usr/lib.
            (self.root / "lib").symlink_to("usr/lib")
        shutil.rmtree(state)

    def pip_options(self) -> list[str]:
        """Return what makes pip choose wheels for this machine, and install them there."""
        program = "import os, sys; print(sys.version.split()[0], os.confstr('CS_GNU_LIBC_VERSION'))"
        answer = subprocess.check_output([self.python, "-c", program], text=True)
        python_version, _, glibc_version = answer.split()
        newest = int(glibc_version.split(".")[1])
        platforms = [f"manylinux_2_{minor}" for minor in range(newest, 16, -1)] + ["manylinux2014"]
        return [
            f"--target={self.site}",
            f"--python-version={python_version}",
            "--only-binary=:all:",
            *(f"--platform={platform}_aarch64" for platform in platforms),
        ]
