"""Multi-label svmlight files, read and written."""

import gzip
import io

import fuzz_svmlight as fuzz
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import mirrorstep as ms
from benchmarks.timing import peak_bytes
from mirrorstep._io.svmlight import writer
from mirrorstep._io.text import reader as text

CLEAN = "2,0 1:0.5 3:-2\n1\n 2:4\n \n"
ROWS = [[0.5, 0, -2], [0, 0, 0], [0, 4, 0], [0, 0, 0]]
LABELS = [[1, 0, 1], [0, 1, 0], [0, 0, 0], [0, 0, 0]]
WITH_HEADER = "4 3 3\n2,0 0:0.5 2:-2\n1\n 1:4\n \n"


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return ms.load_svmlight(io.BytesIO(content), **{"multilabel": True} | options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        "\n+2.0,00\tqid:1 3:-2 1:0.5 # 7,8\n  \n1e0 \nqid:2 2:4\n1:0",
        WITH_HEADER,
        gzip.compress(
            ("# tags\n\n\t" + WITH_HEADER.replace("3\n", "3 \n")).encode("utf-8-sig"), mtime=0
        ),  # a test's name must not depend on the clock
    ],
)
def test_variants_cut_at_any_byte_read_as_the_clean_file(content, monkeypatch):
    for size in 1, 2, 5, 1000:
        monkeypatch.setattr(text, "CHUNK_BYTES", size)
        X, Y = read(content)
        Y.check_format(full_check=True)
        assert (Y.format, Y.has_canonical_format) == ("csr", True)
        assert (X.toarray().tolist(), Y.toarray().tolist()) == (ROWS, LABELS)


def test_a_header_fixes_the_widths_and_the_base():
    X, Y = read("1 5 4\n1 2:7\n")
    assert (X.toarray().tolist(), Y.toarray().tolist()) == ([[0, 0, 7, 0, 0]], [[0, 1, 0, 0]])
    assert read("1 3 4\n1 3:7\n", zero_based=False)[0].toarray().tolist() == [[0, 0, 7]]
    assert read("1 5 4\n1 2:7\n", n_features=3)[0].toarray().tolist() == [[0, 0, 7]]
    files = [io.BytesIO(part) for part in (b"4 1:1\n", b"1 3 2\n0 1:2\n", b"1 2 7\n1 1:3\n")]
    X, Y = ms.load_svmlight(files, multilabel=True)
    assert (X.shape, X.indices.tolist()) == ((3, 3), [1, 1, 1])
    assert (Y.shape, Y.indices.tolist()) == ((3, 7), [4, 0, 1])


BAD_LISTS = "1,,2", "1,", ",1", "-1", "1,2.5", "a,b", "1;2", "1,nan", "1,2:3", str(2**53)


@pytest.mark.parametrize(
    ("line", "token", "reason"),
    [
        *((f"{labels} 2:1", labels, "whole numbers from 0") for labels in BAD_LISTS),
        ("1, 2 2:1", "1,", "without spaces"),
        ("1 2 2:1", "2", "joined by commas"),
        ("\t3,1,3 2:1", "3,1,3", "repeats the label 3"),
        ("2:1 1:1 2:5", "2:5", "repeats this index"),
        ("2:x", "2:x", "a value must be"),
        ("4 9 9", "9", "only begin a file"),
        ("0,9 2:1", "0,9", "declares 9 labels, from 0, so there is no 9"),
        ("8:1 2:1", "8:1", "declares 8 features.*zero_based=False"),
    ],
)
@pytest.mark.parametrize("chunk", [3, 1000])
def test_errors_name_the_line_and_token(line, token, reason, chunk, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk)
    with pytest.raises(ValueError, match=reason) as caught:
        read(f"4 8 9\n \n\n1:1\n{line}\n1 1:1\n")
    assert f"line 5: cannot read {token!r}" in str(caught.value)


@pytest.mark.parametrize("declared", [0, 3, 5])
def test_a_header_must_count_the_rows(declared):
    with pytest.raises(ValueError, match=f"has 4 rows, but its header declares {declared}"):
        read(WITH_HEADER.replace("4 3", f"{declared} 3"))


@pytest.mark.parametrize("content", [CLEAN, WITH_HEADER, "# tags\n" + WITH_HEADER, "1 1:1\n 2:1\n"])
def test_without_the_option_the_error_names_it(content):
    with pytest.raises(ValueError, match=r"line \d.*multilabel=True, or --multilabel"):
        read(content, multilabel=False)


def test_a_huge_label_takes_no_memory(tmp_path):
    content = f"3,{2**53 - 1} 1:1\n0 1:2\n"

    def copy():
        ms.save_svmlight(tmp_path / "out", *read(content))

    assert peak_bytes(copy) < 3e6
    assert (tmp_path / "out").read_text() == content


def as_matrix(lists, n_labels):
    return [[j in own for j in range(n_labels)] for own in lists]


@pytest.mark.parametrize("form", [np.array, sp.csr_matrix, sp.csc_array, sp.coo_array])
def test_scikit_learn_reads_ours_and_we_read_its(tmp_path, form, monkeypatch):
    monkeypatch.setattr(writer, "BLOCK_ENTRIES", 50)
    rng, path = np.random.default_rng(0), str(tmp_path / "data.svm")
    rows = rng.integers(1, 99, (200, 6)) / 8 * (rng.random((200, 6)) < 0.2)
    labels = rng.random((200, 12)) < 0.1
    assert not (rows.any(axis=1) | labels.any(axis=1)).all()

    ms.save_svmlight(path, rows, form(labels))
    X, lists = load_svmlight_file(path, multilabel=True)
    assert_array_equal(X.toarray(), rows)
    assert_array_equal(as_matrix(lists, 12), labels)

    dump_svmlight_file(rows, labels.astype(int), path, multilabel=True)
    ms.save_svmlight(tmp_path / "header.gz", form(rows), form(labels), header=True)
    for written in path, tmp_path / "header.gz":
        X, Y = ms.load_svmlight(written, multilabel=True)
        assert_array_equal(X.toarray(), rows)
        assert_array_equal(Y.toarray(), labels)


def test_written_text(tmp_path):
    Y = sp.csr_array(([1, 0, 1, 1], [2, 1, 0, 1], [0, 3, 4, 4, 4]), (4, 5))
    ms.save_svmlight(tmp_path / "out", ROWS, Y, header=True)
    assert (tmp_path / "out").read_text() == "4 3 5\n0,2 0:0.5 2:-2\n1\n 1:4\n 0:0\n"
    assert Y.indices.tolist() == [2, 1, 0, 1]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([[0, 1], [2, 0]], "row 1 has 2 in column 0"),
        ([[0, np.nan], [1, 0]], "row 0 has nan in column 1"),
        (sp.coo_array(([1, 1], ([1, 1], [1, 1]))), "row 1 has 2 in column 1"),
        (sp.csr_array(([1], [7], [0, 0, 1]), (2, 2)), "y is a broken CSR matrix: row 1"),
        ([["a", "b"], ["c", "d"]], "real numbers"),
        ([[0, 1], [2]], "MultiLabelBinarizer"),
        (np.eye(3), "must have 2 rows"),
        ([1, 0], "header=True needs multi-label data"),
    ],
)
def test_labels_that_cannot_be_written(tmp_path, y, message):
    with pytest.raises(ValueError, match=message):
        ms.save_svmlight(tmp_path / "out", np.eye(2), y, header=True)
    assert not list(tmp_path.iterdir())


def test_a_real_file_agrees_with_scikit_learn(data_dir):
    path = str(data_dir / "multilabel" / "bibtex-test.svm.gz")
    X, Y = ms.load_svmlight(path, multilabel=True)
    expected, lists = load_svmlight_file(path, multilabel=True)
    assert (expected != X).nnz == 0
    assert [tuple(row) for row in Y.tolil().rows] == lists


def test_a_short_run_of_the_fuzzer():
    outcomes = fuzz.run(seed=0, n_cases=500, multilabel=True)
    assert min(outcomes["read"], outcomes["refused"]) > 100
