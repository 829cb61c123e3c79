import gc
import io
import os
import shlex
import sys
from pathlib import Path

import pytest

from mirrorstep._cli.main import main
from mirrorstep._kernels.core.rows import cpu_has_avx2


@pytest.fixture(params=["avx2", "portable"])
def simd(request, monkeypatch):
    """Run a test on each build of the vector primitives."""
    if request.param == "avx2" and not cpu_has_avx2():
        pytest.skip("this processor lacks AVX2 or FMA")
    monkeypatch.setenv("MIRRORSTEP_SIMD", "auto" if request.param == "avx2" else "portable")
    return request.param


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("MIRRORSTEP_DATA"):
        pytest.skip("MIRRORSTEP_DATA is not set")
    return Path(os.environ["MIRRORSTEP_DATA"])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder; return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run_line(line, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run_line


def pytest_collection_finish():
    gc.freeze()  # else every full collection walks all the tests and the libraries again
    gc.set_threshold(20_000)
