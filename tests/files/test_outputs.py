"""Every output arrives whole, where and as its name says, or the failure is reported."""

import bz2
import gzip
import io
import json
import lzma
import os
import select
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from commands import refusal
from numpy.testing import assert_array_equal
from samples import make_problem

import mirrorstep as ms
from mirrorstep._fitting.result import Fit

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs descriptors, limits or signals")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full or O_TMPFILE")
X, Y = make_problem()
WRITERS = ["predict m data.svm -o", "export m -o", "train data.svm -o"]


@pytest.fixture
def run(run):
    """The folder begins with data.svm and its model, m."""
    ms.save_svmlight("data.svm", X, Y)
    assert run("train data.svm -o m --alpha 0.1")[0] == 0
    return run


def unbuffered(file):
    """Text straight over a raw file, as PYTHONUNBUFFERED makes the standard streams."""
    return io.TextIOWrapper(io.FileIO(file, "w"), "utf-8", write_through=True)


@contextmanager
def file_size_limit(n_bytes):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "dont_write_bytecode", True)  # an import would cache a cut file
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@posix_only
@pytest.mark.parametrize("line", ["predict m data.svm", "inspect m --json", "train --help"])
def test_a_short_write_to_standard_output_is_an_error(run, line):
    with unbuffered("out") as out, redirect_stdout(out), file_size_limit(50):
        result = run(line)
    assert refusal(result) == "mirrorstep: error: standard output: File too large\n"


@posix_only
def test_a_full_non_blocking_pipe_is_waited_for(run, monkeypatch):
    expected, received = run("predict m data.svm")[1], []
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    n_filled = os.write(writer, bytes(1 << 22))
    monkeypatch.setattr(select, "select", lambda *_: received.append(os.read(reader, n_filled)))
    with unbuffered(writer) as out, redirect_stdout(out):
        assert run("predict m data.svm")[0] == 0
    with open(reader, "rb") as rest:
        assert b"".join([*received, rest.read()])[n_filled:].decode() == expected


def test_closed_standard_streams(run, monkeypatch):
    expected = run("predict m data.svm")[1]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", None)
        assert "standard output: " in refusal(run("predict m data.svm"))
        assert run("predict m data.svm -o out")[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        assert run("predict m data.svm") == (0, expected, "")
        assert run("predict m missing") == (1, "", "")


@linux_only
def test_a_warning_that_cannot_be_written_does_not_cost_the_model(run):
    with unbuffered("/dev/full") as full, redirect_stderr(full):
        assert run("train data.svm -o new --max-iter 1")[0] == 0
    assert ms.load("new").n_iter_ == 1


@linux_only
@pytest.mark.parametrize("line", WRITERS)
def test_a_full_device_or_disk_is_named(run, line):
    assert "/dev/full: No space left" in refusal(run(f"{line} /dev/full"))
    Path("out").write_text("old")
    with file_size_limit(50):
        result = run(f"{line} out")
    assert "out: File too large" in refusal(result)
    assert (Path("out").read_text(), sorted(os.listdir())) == ("old", ["data.svm", "m", "out"])


@posix_only
def test_a_full_cache_names_its_folder_and_the_flag(run):
    os.mkdir("cache")
    with file_size_limit(50):
        result = run("train data.svm -o new --stream --cache-dir cache")
    assert "cache: File too large" in refusal(result)
    assert "--cache-dir" in result[2]


@posix_only
@pytest.mark.parametrize("mode", ["wb", "ab"])
@pytest.mark.parametrize("writer", ["predict", "export", "save_svmlight", "save"])
def test_a_descriptor_is_written_where_it_stands(run, writer, mode):
    write = {
        "predict": lambda path: run(f"predict m data.svm -o {path}"),
        "export": lambda path: run(f"export m -o {path}"),
        "save_svmlight": lambda path: ms.save_svmlight(path, X, Y),
        "save": ms.load("m").save,
    }[writer]
    write("expected")
    with open("log", mode, buffering=0) as log:
        os.symlink(f"/dev/fd/{log.fileno()}", "link")
        log.write(b"before\n")
        write("link")
        log.write(b"after\n")
    content = Path("log").read_bytes()
    assert (content[:7], content[-6:]) == (b"before\n", b"after\n")
    if writer == "save":
        Path("middle").write_bytes(content[7:-6])
        assert_array_equal(ms.load("middle").coef_, ms.load("m").coef_)
    else:
        assert content[7:-6] == Path("expected").read_bytes()


@posix_only
def test_a_model_on_standard_output_moves_the_summary_aside(run):
    kept = os.dup(1)
    with open("out", "wb") as file:
        os.dup2(file.fileno(), 1)
        try:
            status, out, err = run("train data.svm -o /dev/stdout --alpha 0.1 --json")
        finally:
            os.dup2(kept, 1)
            os.close(kept)
        assert os.path.samestat(os.fstat(file.fileno()), os.stat("out"))
    assert (status, out, json.loads(err)["n_samples"]) == (0, "", len(Y))
    assert_array_equal(ms.load("out").coef_, ms.load("m").coef_)


@posix_only
def test_an_impossible_output_is_refused_before_the_data_are_read(run):
    os.symlink("loop", "loop")
    assert "loop: Too many levels" in refusal(run("train missing -o loop"))
    assert "name too long" in refusal(run(f"train missing -o {'m' * 300}"))
    with open("m", "rb") as file:
        path = f"/dev/fd/{file.fileno()}"
        assert f"{path}: not open for writing" in refusal(run(f"train missing -o {path}"))
    with open("m", "ab") as file:
        line = f"train missing -o new --checkpoint /dev/fd/{file.fileno()}"
        assert "must be an ordinary file" in refusal(run(line))


@posix_only
def test_a_named_pipe_gets_what_its_name_says(run):
    os.mkfifo("out.gz")
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(Path("out.gz").read_bytes)
        run("predict m data.svm -o out.gz")
    assert gzip.decompress(received.result()).decode() == run("predict m data.svm")[1]


@pytest.mark.parametrize(("suffix", "module"), [(".gz", gzip), (".BZ2", bz2), (".xz", lzma)])
def test_the_suffix_compresses_and_the_one_before_it_makes_a_table(run, suffix, module):
    ms.LinearClassifier("log_loss").fit(np.eye(2), ["=1+1", "é"]).save("text")
    np.savez("x.npz", X=np.eye(2))
    for line, name in [
        ("predict text x.npz", "out.csv"),
        ("predict text x.npz --probabilities", "out.tsv"),
        ("export m", "out"),
    ]:
        assert run(f"{line} -o {name}") == run(f"{line} -o {name}{suffix}") == (0, "", "")
        assert module.decompress(Path(name + suffix).read_bytes()) == Path(name).read_bytes()
    assert Path("out.csv").read_text("utf-8-sig") == "'=1+1\né\n"
    assert_array_equal(ms.load(f"out{suffix}").coef_, ms.load("m").coef_)


def test_a_suffix_that_is_not_obeyed_is_pointed_out(run):
    ms.LinearClassifier().fit(np.eye(2), ["=1+1", "b"]).save("text.zip")
    np.savez("x.npz", X=np.eye(2))
    assert "plain text" in run("predict text.zip x.npz -o out.csv.zst")[2]
    assert Path("out.csv.zst").read_text() == "'=1+1\nb\n"
    with pytest.warns(UserWarning, match=r"plain text.* \.gz, \.bz2 or \.xz") as caught:
        ms.save_svmlight("data.zip", X, Y)
    with pytest.warns(UserWarning, match=r"not compressed.* leave out the \.gz") as more:
        ms.load("m").save("m.gz")
    assert caught[0].filename == more[0].filename == __file__
    assert run("inspect m.gz") == run("inspect m")
    Path("m.gz").write_bytes(gzip.compress(Path("m").read_bytes()))
    assert "unpack it" in refusal(run("inspect m.gz"))


def signalled(code, name):
    """Run `code` in a process that gets a signal just before a new file is complete."""
    start = f"import os, signal\nos.fsync = lambda _: signal.raise_signal(signal.{name})\n"
    return subprocess.run([sys.executable, "-c", start + code], capture_output=True)


@posix_only
@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("SIGTERM", "train data.svm -o m --no-checkpoint"),
        ("SIGHUP", "train data.svm -o m --stream --cache-dir . --checkpoint-every 0"),
    ],
)
def test_a_terminated_command_leaves_nothing_behind(run, name, line):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code = (
        "vars(os).pop('O_TMPFILE', None)\n"  # as on macOS or NFS
        f"signal.signal(signal.{name}, signal.SIG_DFL)\n"
        f"from mirrorstep._cli.main import main\nmain({line.split()})"
    )
    result = signalled(code, name)
    assert (result.returncode, result.stderr) == (-getattr(signal, name), b"")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@posix_only
def test_nohup_is_respected_and_handlers_are_put_back(run, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: seen.append(list(map(signal.getsignal, before))))
    seen, before = [], {signal.SIGHUP: signal.SIG_IGN, signal.SIGTERM: signal.SIG_DFL}
    ours = {number: signal.signal(number, handler) for number, handler in before.items()}
    run("export m -o out")
    assert {number: signal.signal(number, handler) for number, handler in ours.items()} == before
    assert seen[0][0] == signal.SIG_IGN
    assert callable(seen[0][1])


@linux_only
def test_not_even_a_kill_leaves_a_scratch_file(run):
    try:
        os.close(os.open(".", os.O_TMPFILE | os.O_RDWR))
    except OSError:
        pytest.skip("this file system has no unnamed files")
    result = signalled("import mirrorstep as ms\nms.save_svmlight('new', [[1]], [1])", "SIGKILL")
    assert (result.returncode, sorted(os.listdir())) == (-signal.SIGKILL, ["data.svm", "m"])


@linux_only
@pytest.mark.parametrize("lacking", ["O_TMPFILE", "link"])
def test_a_file_system_without_unnamed_files_or_hard_links(run, monkeypatch, lacking):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, lacking, refuse if lacking == "link" else os.O_DIRECTORY)
    Path("out").touch(0o600)
    ms.save_svmlight("out", X, Y)
    assert Path("out").read_bytes() == Path("data.svm").read_bytes()
    assert (os.stat("out").st_mode & 0o777, len(os.listdir())) == (0o600, 3)


@pytest.mark.parametrize("flags", ["", "--cv 2 --alphas 0.1,1", "--stream"])
def test_a_warning_from_a_fit_is_one_line_and_shown_once(run, monkeypatch, flags):
    def warning_twice(*arguments):
        for _ in range(2):
            with warnings.catch_warnings():
                warnings.warn("the cause.\n\n    The remedy.", stacklevel=1)
        return make_fit(*arguments)

    make_fit = Fit.of
    monkeypatch.setattr(Fit, "of", warning_twice)
    result = run(f"train data.svm -o m {flags or '--alpha 0.1'}")
    assert result[::2] == (0, "mirrorstep: warning: the cause. The remedy.\n")
