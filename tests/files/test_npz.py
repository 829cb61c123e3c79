"""`.npz` archives and files of labels."""

import io
import random
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from commands import mutated, refusal
from numpy.testing import assert_array_equal

import mirrorstep as ms
from mirrorstep._io.npz import read_npz

X = np.array([[1, 0, 0, 2], [0, 3, 0, 0], [4, 0, 5, 0], [0, 6, 0, 0], [7, 0, 0, 0], [0, 8, 0, 9]])
Y = np.array([1, 2] * 3)
LAYOUTS = ["csr", "csc", "coo", "bsr", "dia"]


def stored_as(layout):
    """Blocks store zeros too, and those can change the order of a sum."""
    matrix = sp.bsr_array(X, blocksize=(3, 2)) if layout == "bsr" else sp.coo_array(X)
    return matrix.asformat(layout)


def members(layout="csr"):
    sp.save_npz(buffer := io.BytesIO(), stored_as(layout))
    return dict(np.load(io.BytesIO(buffer.getvalue())))


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def write(path, parts):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(f"{name}.npy", part if isinstance(part, bytes) else npy(part))


@pytest.mark.parametrize("layout", [*LAYOUTS, "dense"])
def test_every_layout_trains_and_predicts(run, layout):
    parts = {"X": X} if layout == "dense" else members(layout)
    write("a.npz", parts | {"y": Y})
    assert run("train a.npz -o m")[::2] == (0, "")
    expected = ms.LinearClassifier(random_state=0)
    expected.fit(X if layout == "dense" else stored_as(layout), Y)
    assert_array_equal(ms.load("m").coef_, expected.coef_)
    assert run("predict m a.npz") == (0, "1\n2\n" * 3, "accuracy 100.00% (6/6)\n")
    write("unnamed", parts)
    assert run("predict m unnamed") == (0, "1\n2\n" * 3, "")


@pytest.mark.parametrize(
    ("content", "flags", "classes"),
    [
        (npy(Y[:, None]), "", [1, 2]),
        (npy(np.array(["007", "é"] * 3)), "", ["007", "é"]),
        (npy(np.array([b"a", b"b"] * 3)), "", ["a", "b"]),
        (b"+1\n2\n1.0\n2\n\n1\n2", "", [1, 2]),
        (b'NA\r\n"a, b"\r\n' * 3, "", ["NA", "a, b"]),
        (b"a,b\n\xe9\n" * 3, "--encoding cp1252", ["a,b", "é"]),
    ],
    ids=range(6),
)
def test_labels_from_a_file(run, content, flags, classes):
    write("a.npz", members() | {"y": np.array([None] * 6)})
    Path("labels").write_bytes(content)
    assert run(f"train a.npz --labels labels -o m {flags}")[0] == 0
    assert ms.load("m").classes_.tolist() == classes
    assert run(f"predict m a.npz --labels labels {flags}")[2] == "accuracy 100.00% (6/6)\n"


def test_several_archives_and_other_widths(run):
    write("a.npz", members() | {"y": Y})
    write("wide.npz", members() | {"y": Y, "shape": [6, 5]})
    both, y = read_npz(["a.npz", "wide.npz"], None, with_labels=True)
    assert_array_equal(both.toarray(), np.pad(np.vstack([X, X]), [(0, 0), (0, 1)]))
    assert_array_equal(y, [*Y, *Y])
    run("train a.npz -o m")
    _, out, err = run("predict m wide.npz")
    assert (out, "beyond the first 4" in err) == ("1\n2\n" * 3, True)
    write("dense.npz", {"X": X[:, :3]})
    assert "has 3 columns, and 4 are needed" in refusal(run("predict m dense.npz"))


HUGE = npy(np.ones(9)).replace(b"(9,), }" + b" " * 12, b"(9000000000000,), }")


@pytest.mark.parametrize(
    ("layout", "changes", "message"),
    [
        ("csr", {"y": np.array([None] * 6)}, "pickled"),
        ("csr", {"y": Y[:5]}, "5 labels for 6 rows"),
        ("csr", {"y": Y.reshape(2, 3)}, "not one for each row"),
        ("csr", {"data": HUGE}, "does not match"),
        ("csr", {"data": np.ones(9) * 1j}, "complex"),
        ("csr", {"data": np.ones(9) * np.nan}, "NaN"),
        ("csr", {"indices": [4] * 9}, "'indices' has a value outside 0 to 3"),
        ("csr", {"indices": np.ones(9)}, "not a list of integers"),
        ("csr", {"format": "lil"}, "not a sparse format"),
        ("csr", {"shape": [6, 2**50]}, "features need"),
        ("csc", {"indptr": [0, 9, 0, 9, 9]}, "rise from 0"),
        ("coo", {"shape": [2**50, 4]}, "GB of memory"),
        ("bsr", {"shape": [7, 4]}, "do not tile"),
        ("dia", {"offsets": [0]}, "offsets"),
    ],
)
def test_a_broken_archive_is_refused(run, layout, changes, message):
    write("a.npz", members(layout) | {"y": Y} | changes)
    assert message in refusal(run("train a.npz -o m"))


def test_other_mistakes(run):
    write("a.npz", members())
    assert "needs --labels" in refusal(run("train a.npz -o m"))
    assert "2 labels for 6 rows" in refusal(run("train a.npz -o m --labels -", b"1\n2"))
    assert "line 2: 'x'" in refusal(run("train a.npz -o m --labels - --loss huber", b"1\nx"))
    Path("a.npz").write_bytes(Path("a.npz").read_bytes()[:-30])
    assert "not a whole .npz" in refusal(run("train a.npz -o m"))
    write("a.npz", {"counts": Y})
    assert "but 'counts'" in refusal(run("train a.npz -o m"))
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    assert "save the sheet as CSV" in refusal(run("train a.xlsx -o m"))
    assert "save the sheet as CSV" in refusal(run("train a.xlsx -o m --label y"))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_mutated_bytes_raise_nothing_but_value_errors(tmp_path, layout):
    rng, path = random.Random(0), tmp_path / "a.npz"
    parts = {name: npy(part) for name, part in (members(layout) | {"y": Y.astype("U1")}).items()}
    for trial in range(60):
        name = rng.choice(list(parts))
        changed = bytearray(parts[name])
        changed[rng.randrange(rng.choice([0, 128]), len(changed))] = rng.choice(b"\0\1\7\xff(,9")
        if name != "shape":  # a larger shape is no fault, and may be slow
            write(path, parts | {name: bytes(changed)})
        if name == "shape" or trial % 3 == 0:
            write(path, parts)
            path.write_bytes(mutated(path.read_bytes(), rng))
        with suppress(ValueError):
            read_npz([str(path)], None, with_labels=True)[0].check_format()
