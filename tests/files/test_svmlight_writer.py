"""The svmlight writer."""

import bz2
import gzip
import lzma
import pickle
from decimal import Decimal

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import load_svmlight_file

import mirrorstep as ms
from benchmarks.timing import peak_bytes
from mirrorstep._io.svmlight import writer as svmlight_writer

X = np.array([[5, 0, -2], [0, 0, 0], [0, 100, 4]])
Y, TEXT = [1, -1, 0], b"1 1:5 3:-2\n-1\n0 2:100 3:4\n"


@pytest.fixture
def write(tmp_path):
    def write_and_read(X, y, name="data.svm"):
        ms.save_svmlight(tmp_path / name, X, y)
        return (tmp_path / name).read_bytes()

    return write_and_read


def raw_csr(values, indices, starts, width=3):
    """A matrix whose arrays SciPy has neither checked nor tidied."""
    matrix = sp.csr_matrix((len(starts) - 1, width))
    matrix.data, matrix.indices, matrix.indptr = map(np.array, (values, indices, starts))
    return matrix


FORMS = {
    "list": X.tolist(),
    "column-major": np.asfortranarray(X, float),
    "strided": np.repeat(X, 2, axis=1).astype(float)[:, ::2],
    **{dtype: X.astype(dtype) for dtype in ("int8", "float16", "float32", ">f4", ">f8", "object")},
    **{form: sp.coo_array(X).asformat(form) for form in ("csr", "csc", "coo", "lil", "dok", "bsr")},
    "untidy": raw_csr([-2.0, 2, 3, 0, 7, -7, 4, 100], [2, 0, 0, 1, 1, 1, 2, 1], [0, 4, 6, 8]),
    "repeats in coo": sp.coo_matrix(([2, -2, 3, 100, 4], ([0, 0, 0, 2, 2], [0, 2, 0, 1, 2]))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_text_and_is_left_alone(write, form, monkeypatch):
    before = pickle.dumps(FORMS[form])
    for size in 1, 2, 6, 1000:
        monkeypatch.setattr(svmlight_writer, "BLOCK_ENTRIES", size)
        assert write(FORMS[form], Y) == TEXT
    assert pickle.dumps(FORMS[form]) == before


def test_spellings(write):
    spelled = "1 -0 0.1 -12.5 0.0001 1e-5 1.25e-7 123456789 1000000000000000 1e16 1e23 5e-324"
    numbers = [float(word) for word in spelled.split()]
    assert write(np.zeros((len(numbers), 1)), numbers).decode().split() == spelled.split()
    assert write(np.float32([[0.1, -0.0, 3e10]]), [True]) == b"1 1:0.1 3:30000000000\n"
    assert write([[0]], np.float32([0.1])) == b"0.10000000149011612\n"  # labels are read as float64
    assert write(raw_csr(np.int8([100, 100]), [0, 0], [0, 2]), [2**60]).endswith(b" 1:200\n")
    assert write(raw_csr([1], [2**62], [0, 1], 2**62 + 1), [1]) == b"1 %d:1\n" % (2**62 + 1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_numbers_are_the_shortest_and_read_back_exactly(write, tmp_path, dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    word = f"u{info.bits // 8}"
    anywhere = rng.integers(1, info.max.view(word), 10_000, word).view(dtype)
    edges = np.ldexp(dtype(1), np.arange(info.minexp - info.nmant + 1, info.maxexp))
    edges = np.append(edges, 10.0 ** np.arange(-38, 39)).astype(dtype)
    brief = rng.integers(1, 1000, 3000) * 10.0 ** rng.integers(-8, 25, 3000)
    parts = [anywhere, edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf), -brief]
    parts += [np.arange(1, 200, dtype=word).view(dtype), [info.max], rng.integers(1, 2**26, 3000)]
    numbers = np.concatenate(parts, dtype=dtype)
    tokens = write([numbers], [1]).decode().split()[1:]
    shortest = [Decimal(np.format_float_scientific(x, unique=True)) for x in numbers]
    assert [Decimal(token.partition(":")[2]) for token in tokens] == shortest
    assert_array_equal(ms.load_svmlight(tmp_path / "data.svm", dtype=dtype)[0].data, numbers)


@pytest.mark.parametrize("seed", range(5))
def test_random_matrices_come_back_through_either_reader(tmp_path, seed, monkeypatch):
    rng, path = np.random.default_rng(seed), str(tmp_path / "data.svm")
    monkeypatch.setattr(svmlight_writer, "BLOCK_ENTRIES", int(rng.integers(5, 200)))
    dense = rng.standard_cauchy((80, 30)) * (rng.random((80, 30)) < rng.random((80, 1)) ** 3)
    y = rng.normal(size=80)
    for given in dense, sp.csr_array(dense):
        ms.save_svmlight(path, given, y)
        for load in ms.load_svmlight, load_svmlight_file:
            matrix, labels = load(path, n_features=30, zero_based=False)
            assert_array_equal(matrix.toarray(), dense)
            assert_array_equal(labels, y)


@pytest.mark.parametrize(
    ("suffix", "module"), [(".gz", gzip), (".GZ", gzip), (".bz2", bz2), (".xz", lzma)]
)
def test_the_suffix_chooses_the_compression(write, suffix, module):
    packed = write(X, Y, "one" + suffix)
    assert module.decompress(packed) == TEXT
    assert write(sp.csr_array(X), Y, "other" + suffix) == packed
    assert module is not gzip or packed[3:8] == bytes(5)  # no name and no time


REFUSED = {
    "NaN at row 2, column 1": (np.where(X == 100, np.nan, X), Y),
    "infinity at row 2, column 2": (sp.csr_array(np.where(X == 4, -np.inf, X)), Y),
    "infinity at row 0, column 1": (raw_csr([1e308, 1e308], [1, 1], [0, 2]), [1]),
    "y contains NaN at row 1": (X, [1, np.nan, 2]),
    "y contains infinity at row 2": (X, [1, 2, np.inf]),
    "y must hold real numbers, got 'ham'. Number the classes": (X, ["ham", "spam", "ham"]),
    "y must hold real numbers, got '2'": (X, np.array([1, "2", 3], object)),
    "y must hold real numbers, got None": (X, [1, None, 3]),
    "9007199254740993 at row 1, which float64": (X, [1, 2**53 + 1, 3]),
    "too large for float64": (X, [1, 10**400, 3]),
    "one label for each of 3 rows": (X, [1, 2]),
    r"one label for each of 3 rows, got \(3, 1\)": (X, np.ones((3, 1))),
    "X must hold real numbers, got 5j": (X * 1j, Y),
    "X must hold real numbers, got dtype complex": (sp.csr_array(X * 1j), Y),
    "masked": (np.ma.masked_equal(X, 4), Y),
    r"got shape \(3,\)": (Y, Y),
    r"got shape \(0, 3\)": (X[:0], []),
    "row 1 has column index 3": (raw_csr([1, 1], [0, 3], [0, 1, 2]), [1, 2]),
    "row 0 has column index -1": (raw_csr([1], [-1], [0, 1]), [1]),
    "indptr decreases": (raw_csr([1, 1], [0, 1], [0, 9, 2]), [1, 2]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause_and_keeps_the_old_file(write, tmp_path, message, monkeypatch):
    monkeypatch.setattr(svmlight_writer, "BLOCK_ENTRIES", 2)
    write(X, Y)
    with pytest.raises(ValueError, match=message):
        write(*REFUSED[message])
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [TEXT]


@pytest.mark.parametrize("store", [np.asfortranarray, sp.csr_array], ids=["dense", "csr"])
def test_memory_is_that_of_a_block(tmp_path, store, monkeypatch):
    monkeypatch.setattr(svmlight_writer, "BLOCK_ENTRIES", 2000)
    matrix, y = store(np.random.default_rng(0).random((1000, 500))), np.ones(1000)
    assert peak_bytes(lambda: ms.save_svmlight(tmp_path / "data", matrix, y)) < 500_000
