"""Set up .venv, build mirrorstep into it, and run one task. Needs Python 3.11+ and a C compiler.

python3 dev.py demo
python3 dev.py test [PYTEST ARGUMENTS]
python3 dev.py lint
python3 dev.py docs                        build the manual into build/html
python3 dev.py bench [ASV RUN ARGUMENTS]
python3 dev.py sanitize [PYTEST ARGUMENTS] test with bounds checks, ASan and UBSan (Linux, GCC)
python3 dev.py oldest [PYTEST ARGUMENTS]   test with the oldest dependencies that are allowed
python3 dev.py clang [PYTEST ARGUMENTS]    test a build by Clang
python3 dev.py aarch64 [PYTEST ARGUMENTS]  test the kernels on an emulated ARM processor (Debian)
python3 dev.py dist                        build an sdist and from it a wheel, and try the wheel
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from tools import aarch64 as arm

ROOT = Path(__file__).resolve().parent
BUILD = ROOT / "build"
# The part of pip's and Ninja's output that shows how far they are.
PROGRESS = re.compile(
    r"(Collecting|Building wheel for) [\w.-]+"
    r"|Installing collected packages"
    r"|\[\d+/\d+\] (Compiling|Generating|Linking) .*?(?=\.cp|$)"
    r"|ERROR: .*"
)
SANITIZED = (
    "bounds_checks=true",
    "b_sanitize=address,undefined",
    "b_lundef=false",
    "optimization=1",
)


def project_settings() -> dict:
    import tomllib  # not at the top, so that an older Python gets as far as the message below

    return tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def require(*programs: str, debian_packages: str) -> None:
    if missing := [program for program in programs if not shutil.which(program)]:
        remedy = f"apt-get update && apt-get install --no-install-recommends {debian_packages}"
        sys.exit(f"Cannot find {' or '.join(missing)}. On Debian, run this as root:\n{remedy}")


class Environment:
    def __init__(self, folder: Path) -> None:
        self.folder, self.scripts = folder, folder / ("Scripts" if os.name == "nt" else "bin")
        if not list(self.scripts.glob("pip*")):
            venv.create(folder, with_pip=True)

    def activated(self, variables: dict[str, str]) -> dict[str, str]:
        path = os.pathsep.join([str(self.scripts), os.environ.get("PATH", "")])
        return os.environ | variables | {"PATH": path}

    def run(self, program: str | Path, *arguments: str, cwd: Path = ROOT, **variables: str) -> None:
        command = [str(self.scripts / program), *arguments]
        if status := subprocess.call(command, cwd=cwd, env=self.activated(variables)):
            sys.exit(status)

    def pip_install(self, *arguments: str, **variables: str) -> None:
        """Show a line for each package and each compiled file, and all output after a failure."""
        command = self.scripts / "python", "-m", "pip", "install", "--disable-pip-version-check"
        lines = []
        with subprocess.Popen(
            [*command, *arguments],
            cwd=ROOT,
            env=self.activated(variables),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        ) as pip:
            for line in pip.stdout:
                lines.append(line)
                if progress := PROGRESS.match(line.strip()):
                    print(" ", progress[0], file=sys.stderr)
        if pip.returncode:
            sys.stderr.writelines(lines)
            sys.exit(pip.returncode)

    def install(self, *extras: str, oldest: bool = False) -> None:
        """Install what pyproject.toml lists."""
        settings = project_settings()
        optional = settings["project"]["optional-dependencies"]
        wanted = settings["build-system"]["requires"] + settings["project"]["dependencies"]
        if oldest:
            wanted += optional["dask"] + optional["plot"]
            wanted = [requirement.replace(">=", "==") for requirement in wanted]
        print(f"Installing dependencies into {self.folder.relative_to(ROOT)}", file=sys.stderr)
        # Without a C++ compiler LIBLINEAR cannot be built, and the tests against it are skipped.
        extras += ("liblinear",) * ("test" in extras and shutil.which("c++") is not None)
        self.pip_install("ninja", *wanted, *(name for extra in extras for name in optional[extra]))

    def build(self, name: str, *flags: str, **variables: str) -> None:
        """Builds are incremental, so repeating this is quick."""
        print("Building mirrorstep", file=sys.stderr)
        folder = f"--config-settings=build-dir={BUILD / name}"
        options = "--verbose", "--no-deps", "--no-build-isolation"
        self.pip_install(*options, folder, *flags, ".", **variables)

    def test(self, *arguments: str, python: str | Path = "python", **variables: str) -> None:
        # Problems this small gain nothing from BLAS threads, and the workers need the cores.
        variables["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS", "1")
        workers = "--numprocesses=auto", "--maxprocesses=4", "--dist=loadgroup"
        self.run(python, "-m", "pytest", *workers, *arguments, **variables)


def main_environment(*extras: str, build: bool = True) -> Environment:
    environment = Environment(ROOT / ".venv")
    environment.install(*extras)
    if build:
        environment.build("dev")
    return environment


def demo(*arguments: str) -> None:
    main_environment().run("mirrorstep", "demo", *arguments)


def test(*arguments: str) -> None:
    main_environment("test", "dask", "plot").test(*arguments)


def lint() -> None:
    environment = main_environment("lint", "plot", build=False)
    environment.run("ruff", "check", ".")
    environment.run("ruff", "format", "--check", ".")
    environment.run("cython-lint", "src", "tests", "benchmarks", "examples")
    environment.run("mypy")


def docs() -> None:
    environment = main_environment("docs", "dask", "plot")
    environment.run("sphinx-build", "-W", "--keep-going", "-q", "-E", "docs", str(BUILD / "html"))
    print(f"The manual begins at {BUILD / 'html' / 'index.html'}")


def bench(*arguments: str) -> None:
    environment = main_environment("bench", build=False)  # asv builds in an environment of its own
    environment.run("asv", "machine", "--yes")
    environment.run("asv", "run", "--show-stderr", *arguments)


def sanitize(*arguments: str) -> None:
    environment, site = main_environment("test", "dask", "plot", build=False), BUILD / "sanitized"
    flags = [f"--config-settings=setup-args=-D{option}" for option in SANITIZED]
    environment.build("sanitize", "--upgrade", f"--target={site}", *flags)
    # Python itself is not instrumented, so ASan must be loaded first, with the C++ library whose
    # exceptions it intercepts.
    libraries = (
        subprocess.check_output(["cc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    environment.test(
        *arguments,
        PYTHONPATH=str(site),
        LD_PRELOAD=":".join(libraries),
        ASAN_OPTIONS="detect_leaks=0:allocator_may_return_null=1",
        UBSAN_OPTIONS="halt_on_error=1:print_stacktrace=1",
    )


def oldest(*arguments: str) -> None:
    environment = Environment(BUILD / "oldest-venv")
    environment.install("test", oldest=True)
    environment.build("oldest")
    # Old Matplotlib and scikit-learn use what today's pyparsing and pytest have deprecated.
    foreign = "pyparsing.warnings.PyparsingDeprecationWarning", "pytest.PytestDeprecationWarning"
    environment.test(*(f"-Wignore::{category}" for category in foreign), *arguments)


def clang(*arguments: str) -> None:
    require("clang", debian_packages="clang")
    environment, site = main_environment("test", "dask", "plot", build=False), BUILD / "clang-site"
    environment.build("clang", "--upgrade", f"--target={site}", CC="clang")
    environment.test(*arguments, PYTHONPATH=str(site))


def aarch64(*arguments: str) -> None:
    """The compilers and pip run natively. Only Python and the tests are emulated."""
    require(*arm.PROGRAMS, debian_packages=arm.HOST_PACKAGES)
    environment, machine = main_environment(build=False), arm.Machine(BUILD / "aarch64")
    machine.set_up()
    wanted = project_settings()["project"]["dependencies"] + arm.TEST_REQUIREMENTS
    installed = machine.site / "requirements.txt"  # With --target, pip would install all again.
    if not installed.exists() or installed.read_text().splitlines() != wanted:
        print("Installing dependencies for aarch64", file=sys.stderr)
        environment.pip_install("--upgrade", *machine.pip_options(), *wanted)
        installed.write_text("\n".join(wanted))
    cross_file = f"--config-settings=setup-args=--cross-file={machine.cross_file}"
    environment.build("aarch64/meson", "--upgrade", f"--target={machine.site}", cross_file)
    environment.test(*arm.pytest_options(), *arguments, python=machine.python)


def dist() -> None:
    """The sdist holds the last commit, not the working tree."""
    environment = main_environment(build=False)
    environment.pip_install("build")
    environment.run("python", "-m", "build")
    wheel = max((ROOT / "dist").glob("*.whl"), key=os.path.getmtime)
    with tempfile.TemporaryDirectory() as folder:
        elsewhere = Environment(Path(folder))
        elsewhere.pip_install(str(wheel))
        elsewhere.run("mirrorstep", "demo", cwd=elsewhere.folder)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("mirrorstep needs Python 3.11 or newer")
    with_arguments = demo, test, bench, sanitize, oldest, clang, aarch64
    plain = lint, docs, dist
    for task in with_arguments + plain * (len(sys.argv) == 2):
        if sys.argv[1:2] == [task.__name__]:
            sys.exit(task(*sys.argv[2:]))
    sys.exit(__doc__)
