"""Checkpoints, in memory and on a stream."""

import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from commands import mutated, refusal
from numpy.testing import assert_allclose, assert_array_equal
from samples import assert_same_optimum, estimator, make_problem

import mirrorstep as ms
from mirrorstep._models import checkpoint as checkpoints
from mirrorstep._models.archive import Format
from mirrorstep._models.schema import CHECKPOINT, MODEL

FIXTURES = Path(__file__).parent.parent / "fixtures"
STREAM = "--stream --chunk-mb 0.03"
WAYS = [
    "--solver dual --alpha 1e-3",
    "--solver newton",
    "--solver smd --average uniform --tol 0 --max-iter 9",
    "--solver sbda --alpha 0.01 --tol 0 --max-iter 9",
    f"{STREAM} --solver dual --alpha 1e-2",
    f"{STREAM} --solver newton --alpha 1e-2",
]


@pytest.fixture
def train(run, monkeypatch):
    """Train on data.svm. With `stop_at`, Ctrl-C comes just after so many checkpoints."""
    ms.save_svmlight("data.svm", *make_problem(200, 12, n_classes=5))

    def train(flags, stop_at=None):
        write, count = checkpoints.Checkpoints.write, []

        def write_and_stop(self, snapshots):
            write(self, snapshots)
            count.append(1)
            if len(count) == stop_at:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(checkpoints.Checkpoints, "write", write_and_stop)
            return run(f"train data.svm -o m {flags}")

    return train


@pytest.mark.parametrize("flags", WAYS)
def test_a_fit_goes_on_from_its_checkpoint(train, flags):
    assert train(f"{flags} --no-checkpoint")[0] == 0
    whole = ms.load("m")
    assert train(f"{flags} --checkpoint-every 0")[::2] == (0, "")
    assert_array_equal(ms.load("m").coef_, whole.coef_)

    before = Path("m").read_bytes()
    assert train(f"{flags} --checkpoint-every 0", stop_at=6)[0] == 130
    assert Path("m").read_bytes() == before
    epochs = CHECKPOINT.read("m.checkpoint")[0]["epochs"]
    assert train(f"{flags} --resume")[::2] == (0, "")
    resumed = ms.load("m")
    assert sorted(os.listdir()) == ["data.svm", "m"]
    assert max(epochs) > 1
    assert max(epochs) in resumed.history_["epoch"]
    assert resumed.history_["objective"][0] < 0.95 * whole.history_["objective"][0]
    if whole.tol:
        assert_same_optimum(resumed, whole)
    else:
        assert resumed.n_iter_ == 9
        assert_allclose(resumed.coef_, whole.coef_, atol=1e-9)


@pytest.mark.parametrize(("first", "second"), [("", STREAM), (STREAM, "")])
def test_memory_and_streams_share_checkpoints(train, first, second):
    flags = "--solver dual --alpha 1e-2 --checkpoint-every 0"
    train(f"{flags} {first}", stop_at=5)
    assert train(f"{flags} {second} --resume")[::2] == (0, "")
    assert_same_optimum(ms.load("m"), estimator(alpha=1e-2).fit(*ms.load_svmlight("data.svm")))


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_killed_process_leaves_a_checkpoint(train):
    flags = f"train data.svm -o m {STREAM} --solver dual --tol 0 --checkpoint-every 0.01"
    command = [sys.executable, "-m", "mirrorstep", *flags.split(), "--max-iter", "1000000"]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not (
            os.path.exists("m.checkpoint") and min(CHECKPOINT.read("m.checkpoint")[0]["epochs"]) > 2
        ):
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    total = max(CHECKPOINT.read("m.checkpoint")[0]["epochs"]) + 2
    assert train(f"{STREAM} --solver dual --tol 0 --max-iter {total} --resume")[::2] == (0, "")
    assert ms.load("m").history_["epoch"][[1, -1]].tolist() == [total - 2, total]


def test_a_full_disk_harms_neither_file(train, monkeypatch):
    train("--alpha 0.1")
    train("--checkpoint-every 0", stop_at=2)
    before = {name: Path(name).read_bytes() for name in os.listdir()}

    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)
    status, _, err = train("--checkpoint-every 0 --resume")
    assert status == 1
    assert ["no checkpoint could be written" in line for line in err.splitlines()] == [True, False]
    assert {name: Path(name).read_bytes() for name in os.listdir()} == before


def test_mistakes_are_named(train, run):
    assert "starts afresh" in train("--resume --alpha 0.1")[2]
    train("--checkpoint-every 0", stop_at=1)
    for flags, message in {
        "--resume --alpha 0.5": "another penalty",
        "--resume --loss log_loss": "another loss",
        f"--resume {STREAM} --no-intercept": "another choice of intercept",
        "--resume --cv 2": "no checkpoints with --cv",
        "--resume --no-checkpoint": "no checkpoints with --no-checkpoint",
        "--checkpoint m": "must not be the model file",
        "--checkpoint data.svm": "data.svm is not a mirrorstep checkpoint",
    }.items():
        assert message in refusal(train(flags))
    assert "another number of rows" in refusal(run("train data.svm data.svm -o m --resume"))
    assert "it is a checkpoint" in refusal(run("inspect m.checkpoint"))
    assert "pass --resume" in train("--alpha 0.1")[2]

    Path("m.checkpoint").write_text("someone's notes")
    status, _, err = train("--alpha 0.1")
    assert (status, "without checkpoints" in err) == (0, True)
    assert Path("m.checkpoint").read_text() == "someone's notes"
    Format("checkpoint", CHECKPOINT.version + 1).write("m.checkpoint", {}, {})
    assert "upgrade" in refusal(train("--resume"))
    MODEL.write("m.checkpoint", {}, {})
    assert "not a mirrorstep checkpoint" in refusal(train("--resume"))


@pytest.mark.parametrize("flags", ["--solver smd --tol 0 --max-iter 4", f"{STREAM} --alpha 0.1"])
def test_a_damaged_checkpoint_is_refused_or_harmless(train, flags):
    train(f"{flags} --checkpoint-every 0", stop_at=2)
    whole, (header, arrays) = Path("m.checkpoint").read_bytes(), CHECKPOINT.read("m.checkpoint")
    rng = random.Random(0)
    for trial in range(24):
        if trial % 2:
            Path("m.checkpoint").write_bytes(mutated(whole, rng) if trial > 5 else whole[:-trial])
        else:  # with the right checksums
            name = rng.choice([name for name in arrays if "/" not in name or "/0" in name])
            odd = rng.choice([arrays[name] * np.nan, -arrays[name] - 1e300, np.ones((2, 2))])
            CHECKPOINT.write("m.checkpoint", header, arrays | {name: odd})
        result = train(f"{flags} --resume")
        assert np.isfinite(ms.load("m").objective_) if result[0] == 0 else refusal(result)


def test_the_default_wait_grows_with_the_run(tmp_path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(checkpoints.time, "monotonic", lambda: now[0])
    clock, written = checkpoints.Checkpoints(tmp_path / "fit", None, False, False), []
    for now[0] in range(10_000):
        if clock.due():
            written.append(now[0])
            clock.written = now[0]
    waits = np.diff(written)
    assert (written[0], waits.max()) == (2, 300)
    assert (waits <= np.maximum(0.1 * np.array(written[1:]) + 1, 2)).all()


@pytest.mark.parametrize("name", ["checkpoint-1", "checkpoint-1-stream", "checkpoint-2"])
def test_every_released_checkpoint_resumes(run, name):
    """The fixtures are of fits to synthetic data. They are never regenerated."""
    assert CHECKPOINT.version == 2, "add a fixture of the new version"
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    shutil.copy(FIXTURES / f"{name}.checkpoint", "m.checkpoint")
    spacing = expected.get("spacing", 1)  # the columns between are empty
    X = np.kron(expected["X"], np.arange(spacing) == spacing - 1)
    ms.save_svmlight("data.svm", X, expected["y"])
    assert run(f"train data.svm -o m --resume {expected['flags']}")[::2] == (0, "")
    model = ms.load("m")
    assert expected["epochs"] in model.history_["epoch"]
    coef = model.coef_[:, spacing - 1 :: spacing]
    assert_allclose(coef, expected["coef_"], atol=expected["atol"])
