"""The svmlight reader."""

import bz2
import gzip
import io
import locale
import lzma
import os
import subprocess
import sys
import threading
from decimal import Decimal, localcontext
from functools import partial

import fuzz_svmlight as fuzz
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import mirrorstep as ms
from benchmarks import reading
from benchmarks.timing import peak_bytes
from mirrorstep._io.svmlight.reader import SvmlightFiles, read_svmlight
from mirrorstep._io.text import reader as text

CLEAN = "1 1:0.5 3:-2\n-1\n2 2:1e3 3:4\n"
ROWS, LABELS = [[0.5, 0, -2], [0, 0, 0], [0, 1000, 4]], [1, -1, 2]
PACKERS = {"gzip": partial(gzip.compress, mtime=0), "bzip2": bz2.compress, "xz": lzma.compress}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "data.svm"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ms.load_svmlight(path, **options)

    return write_and_read


VARIANTS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "spaces": "  " + CLEAN.replace(" ", "   ").replace("\n", " \n "),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "comments": "# naïve: 1\n" + CLEAN.replace("\n", "#9:9\n"),
    "legacy comment": ("# naïve\n" + CLEAN).encode("cp1252"),
    "no final newline": CLEAN.rstrip(),
    "qid": "1 qid:7 1:0.5 3:-2\n-1 qid:7\n2 qid:12 2:1e3 3:4\n",
    "spellings": "+1 01:.5 3:-2.\n-1.000\n2e0 2:+1E+03 3:400e-2\n",
    "unsorted": "1 3:-2 1:0.5\n-1\n2 3:4 2:1e3\n",
    "zero-based": "1 0:0.5 2:-2\n-1\n2 1:1e3 2:4\n",
    **{kind: pack(CLEAN.encode()) for kind, pack in PACKERS.items()},
    **{f"{kind} of utf-16": pack(CLEAN.encode("utf-16")) for kind, pack in PACKERS.items()},
    **{
        f"{kind} members": b"".join(pack(part.encode()) for part in (CLEAN[:8], "", CLEAN[8:]))
        for kind, pack in PACKERS.items()
    },
    **{
        f"padded {kind}": b"".join(pack(part.encode()) + bytes(8) for part in (CLEAN[0], CLEAN[1:]))
        for kind, pack in PACKERS.items()
    },
    **{
        f"joined {name}": b"".join(part.encode(name) for part in ["", *CLEAN.splitlines(True), ""])
        for name in ("utf-8-sig", "utf-16", "utf-32")
    },
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_cut_at_any_byte_read_as_the_clean_file(read, variant, monkeypatch):
    for size in [*range(1, 12), 1000]:
        monkeypatch.setattr(text, "CHUNK_BYTES", size)
        X, y = read(VARIANTS[variant])
        X.check_format(full_check=True)
        assert X.has_canonical_format
        assert (X.toarray().tolist(), y.tolist()) == (ROWS, LABELS)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_agrees_with_scikit_learn(tmp_path, dtype, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 4096)
    rng, path = np.random.default_rng(0), str(tmp_path / "data.svm")
    dense = rng.standard_cauchy((300, 80)) * (rng.random((300, 80)) < 0.2)
    dump_svmlight_file(sp.csr_matrix(dense), rng.normal(size=300), path, zero_based=False)
    X, y = ms.load_svmlight(path, dtype=dtype)
    expected, labels = load_svmlight_file(path, dtype=dtype)
    assert (X.dtype, X.indices.dtype, (expected != X).nnz) == (dtype, np.int32, 0)
    assert_array_equal(y, labels)


def test_numbers_are_correctly_rounded(read):
    rng = np.random.default_rng(0)
    anywhere = rng.integers(0, 0x7FE << 52, 8000).view(np.float64)
    numbers = np.concatenate([anywhere, rng.lognormal(0, 9, 8000)]).tolist()
    tokens = [f"{x:.{rng.integers(0, 22)}e}" for x in numbers] + [repr(-x) for x in numbers]
    with localcontext(prec=800):  # on and beside the midpoints between neighbouring floats
        midpoints = [(Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2 for x in numbers[::4]]
        tokens += [f"{point:.{digits}e}" for point in midpoints for digits in (17, 18, 770)]
    tokens += [str(2**power + k) for power in range(53, 66) for k in range(-2100, 2100, 7)]
    tokens += ["0e999999999999999999999", "1e-999", "4.9e-324", "0." + "0" * 400 + "1e401"]
    tokens += ["1.7976931348623157e308", "9007199254740993", "1" + "0" * 64, "0.99999999999999999"]
    _, y = read("\n".join(tokens))
    assert y.tolist() == [float(token) for token in tokens]


@pytest.mark.parametrize(
    ("line", "token", "reason"),
    [
        ("1 2:1 2:5", "2:5", "repeats"),
        ("1 2:1 7:1 2:5 # 2:9", "2:5", "repeats"),
        ("1 2:", "2:", "finite number"),
        ("1 2: 3", "2:", "finite number"),
        ("1 2:abc", "2:abc", "finite number"),
        ("1 2:nan", "2:nan", "finite number"),
        ("1 2:inf", "2:inf", "finite number"),
        ("1 2:1e", "2:1e", "finite number"),
        ("1 2:.", "2:.", "finite number"),
        ("1 2:1.2.3", "2:1.2.3", "finite number"),
        ("1 2:3:4", "2:3:4", "finite number"),
        ("1 2:1,5", "2:1,5", "decimal point"),
        ("1 2:1e999", "2:1e999", "too large"),
        ("1 -2:1", "-2:1", "non-negative integer"),
        ("1 2.5:1", "2.5:1", "non-negative integer"),
        ("1 :1", ":1", "non-negative integer"),
        ("1 99999999999999999999:1", "99999999999999999999:1", "18 digits"),
        ("1 2", "2", "index:value"),
        ("1 9223372036854775807:1", "9223372036854775807:1", "below 2"),
        ("1 18446744073709551617:1", "18446744073709551617:1", "below 2"),
        ("1 9223372036854775806:x", "9223372036854775806:x", "finite number"),
        ("1 qid:x 2:1", "qid:x", "qid"),
        ("1 qid:7.5 2:1", "qid:7.5", "qid"),
        ("1 3:1 002:1 2:5 2:6", "2:5", "repeats"),
        ("1,3 2:1", "1,3", "multi-label"),
        ("a;b;c", "a;b;c", "CSV"),
        ("2:1 3:1", "2:1", "no label"),
        ("spam 2:1", "spam", "label must be"),
        ("nan 2:1", "nan", "label must be"),
        ("1 2:1\0", "2:1\0", "not a text file"),
    ],
)
@pytest.mark.parametrize("chunk", [3, 1000])
def test_errors_name_file_line_and_token(read, line, token, reason, chunk, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk)
    with pytest.raises(ValueError, match=reason) as caught:
        read(f"# comment\r\n1 1:1\r\n\r\n{line}\r\n1 1:1\r\n")
    assert f"data.svm, line 4: cannot read {token!r}" in str(caught.value)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("# nothing\n\n", {}, "no rows"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-6], {}, "truncated or damaged gzip"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:15], {}, "truncated or damaged gzip"),
        (CLEAN.encode("utf-16")[:-1], {}, "truncated or damaged text"),
        (b"PK\x03\x04" + CLEAN.encode(), {}, "is a ZIP file"),
        (b"\x28\xb5\x2f\xfd" + CLEAN.encode(), {}, "is a zstd file"),
        ("1 1:5\ufeff1 2:1\n", {}, "byte-order mark is inside the line"),
        ("1 1:3.4028235677973367e38", {"dtype": np.float32}, "too large"),
        ("1 1:1\n1 4:1 0:2", {"zero_based": False}, "line 2: cannot read '0:2'.*start at 1"),
        ("1 1:1e39", {"dtype": np.float32}, "too large"),
        (CLEAN, {"dtype": int}, "dtype"),
        (CLEAN, {"n_features": 0}, "n_features"),
        (CLEAN, {"zero_based": "yes"}, "zero_based"),
    ],
)
def test_unreadable_files(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_width_and_base(read):
    assert read(CLEAN, n_features=5)[0].toarray().tolist() == [[*row, 0, 0] for row in ROWS]
    assert read(CLEAN, zero_based=True)[0].toarray().tolist() == [[0, *row] for row in ROWS]
    with pytest.warns(UserWarning, match=r"ignoring 2 value\(s\) beyond the first 2"):
        assert read(CLEAN, n_features=2)[0].toarray().tolist() == [row[:2] for row in ROWS]


@pytest.mark.parametrize("index", [2**31 - 1, 2**31, 2**32 - 1, 2**32 + 1, 10**18 - 1, 2**63 - 2])
def test_huge_indices(read, index, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 4)
    X, _ = read(f"1 0:1\n1 {index}:2\n")
    assert (X.shape, X.indices.tolist()) == ((2, index + 1), [0, index])


def test_training_refuses_weights_that_cannot_fit_before_allocating(read, monkeypatch):
    monkeypatch.setattr("mirrorstep._utils.memory.memory_limit", lambda: 16e9)
    X, y = read(f"1 1:1\n-1 {2**32}:2\n")
    model = ms.LinearClassifier()

    def fit():
        with pytest.raises(MemoryError, match=r"4,294,967,296 features need 34\.4 GB"):
            model.fit(X, y)

    assert peak_bytes(fit) < 1e7


def test_spellings_of_a_label_are_one_class(read):
    X, y = read("+1 1:1\n1 1:2\n1.0 1:3\n-1 2:1\n")
    assert ms.LinearClassifier(alpha=1).fit(X, y).classes_.tolist() == [-1, 1]


def test_rows_that_end_and_begin_with_one_index_repeat_nothing(read):
    assert read("1 2:1 1:2\n1\n1 3:3 2:4\n")[0].data.tolist() == [2, 1, 4, 3]
    with pytest.raises(ValueError, match="line 3: cannot read '3:5'"):
        read("1 2:1 1:2\n1 2:3\n1 3:4 2:1 3:5\n")


def test_float32_is_rounded_once(read):
    rng = np.random.default_rng(0)
    bits = np.concatenate([rng.integers(0, 0x7F7FFFFF, 600), rng.integers(0, 1 << 23, 100), [0]])
    lows, highs = (np.uint32(bits + k).view(np.float32) for k in (0, 1))
    tokens, expected = [], []
    with localcontext(prec=200):
        for word, low, high in zip(bits, lows.tolist(), highs.tolist(), strict=True):
            middle, hair = (Decimal(low) + Decimal(high)) / 2, Decimal(high).scaleb(-30)
            tokens += [middle - hair, middle, middle + hair, -middle - hair]
            expected += [low, high if word % 2 else low, high, -high]
    tokens += ["16777217", "16777219", "3.4028235e38", "3.4028235677973366e38"]
    expected += [2**24, 2**24 + 4, *[float(np.finfo(np.float32).max)] * 2]
    X, y = read("".join(f"1e300 1:{token}\n" for token in tokens), dtype=np.float32)
    assert X.data.tolist() == expected
    assert (y == 1e300).all()


def test_a_locale_with_a_decimal_comma_changes_nothing(read, tmp_path):
    before = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("the German locale is not installed")
    try:
        X, y = read("0.5 1:1.5e-310 2:9007199254740993.0\n")
        ms.save_svmlight(tmp_path / "out", X, y)
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)
    assert (tmp_path / "out").read_text() == "0.5 1:1.5e-310 2:9007199254740992\n"


class Trickle(io.RawIOBase):
    """Gives one byte at a time, as a slow pipe may."""

    def __init__(self, content):
        self.content = io.BytesIO(content)

    def readable(self):
        return True

    def readinto(self, buffer):
        return self.content.readinto(memoryview(buffer)[:1])


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def assert_clean(X, y):
    assert (X.toarray().tolist(), y.tolist()) == (ROWS, LABELS)


@pytest.mark.parametrize("variant", VARIANTS)
def test_open_files_that_give_a_byte_at_a_time(variant):
    content = as_bytes(VARIANTS[variant])
    for file in Trickle(content), io.BufferedReader(Trickle(content)):
        sizes = []
        assert_clean(*read_svmlight([file], progress=sizes.append)[:2])
        assert (sum(sizes), file.closed) == (len(content), False)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
@pytest.mark.parametrize("variant", ["clean", "utf-16", "gzip", "bzip2 members", "xz members"])
def test_named_pipes(tmp_path, variant):
    def feed():
        with open(tmp_path / "pipe", "wb", buffering=0) as pipe:
            for byte in as_bytes(VARIANTS[variant]):
                pipe.write(bytes([byte]))

    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=feed, daemon=True).start()
    assert_clean(*ms.load_svmlight(tmp_path / "pipe"))


def test_standard_input(monkeypatch):
    code = "import mirrorstep as ms; print(ms.load_svmlight('-')[0].toarray().tolist())"
    printed = subprocess.check_output([sys.executable, "-c", code], input=VARIANTS["xz"])
    assert printed.decode().strip() == str(np.array(ROWS).tolist())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"1 x")))
    with pytest.raises(ValueError, match="standard input, line 1"):
        ms.load_svmlight("-")
    monkeypatch.setattr(sys, "stdin", None)
    with pytest.raises(ValueError, match="standard input is closed"):
        ms.load_svmlight("-")


def test_an_open_file_is_read_from_where_it_stands(tmp_path):
    (tmp_path / "data").write_text("a header\n" + CLEAN)
    with open(tmp_path / "data", "rb") as file:
        file.readline()
        assert_clean(*ms.load_svmlight(file))
        file.seek(0)
        with pytest.raises(ValueError, match="data, line 1"):
            ms.load_svmlight(file)


def test_sources_that_cannot_be_read():
    class Idle(Trickle):
        def readinto(self, buffer):
            return super().readinto(buffer) or None

    with pytest.raises(BlockingIOError, match="non-blocking"):
        ms.load_svmlight(Idle(CLEAN.encode()))
    with pytest.raises(TypeError, match="mode 'rb'"):
        ms.load_svmlight(io.StringIO(CLEAN))
    with pytest.raises(TypeError, match="not int"):
        ms.load_svmlight(0)
    with pytest.raises(ValueError, match="list of files is empty"):
        ms.load_svmlight([])


def test_a_list_is_one_data_set_with_one_base(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    first.write_bytes(b"1 1:5")
    second.write_bytes(bz2.compress(b"\n2 0:6 2:7\n"))
    X, y = ms.load_svmlight([first, str(second), io.BytesIO(b"3 2:8")])
    assert (X.toarray().tolist(), y.tolist()) == ([[0, 5, 0], [6, 0, 7], [0, 0, 8]], [1, 2, 3])
    with pytest.raises(ValueError, match="second, line 2: cannot read '0:6'"):
        ms.load_svmlight((first, second), zero_based=False)


@pytest.mark.parametrize("chunk", [2, 1000])  # garbled lines come before the checksum, or with it
@pytest.mark.parametrize("kind", PACKERS)
def test_compression_cut_or_damaged_anywhere_is_named_as_the_cause(kind, chunk, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk)
    with pytest.raises(ValueError, match="line 2: cannot read 'x'"):
        ms.load_svmlight(io.BytesIO(PACKERS[kind](b"1\nx\n" + CLEAN.encode())))
    member = PACKERS[kind](CLEAN.encode())
    for place in range(len(member)):
        changed = bytearray(member)
        changed[place] ^= 0x55
        for second in filter(None, [member[:place], changed]):
            try:
                X, y = ms.load_svmlight(io.BytesIO(member + second))
            except ValueError as error:
                assert f"truncated or damaged {kind} file" in str(error)  # noqa: PT017
            else:  # a byte that holds no data, such as a time stamp
                assert second is changed
                assert_clean(X[3:], y[3:])


@pytest.mark.parametrize("chunk", [1, 7, 1000])
@pytest.mark.parametrize("ending", ["\n", "\r\n", ""])
def test_the_limit_on_a_line_is_exact(read, chunk, ending, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk)
    monkeypatch.setattr(text, "LONGEST_LINE", 2500)
    assert read(CLEAN + "3".ljust(2500) + ending)[1].tolist() == [*LABELS, 3]
    with pytest.raises(ValueError, match=r"data\.svm, line 4: .* limit of 2,500 bytes"):
        read(CLEAN + "3".ljust(2501) + ending)


@pytest.mark.parametrize("kind", [None, *PACKERS])
def test_an_endless_line_is_refused_within_the_limit(kind, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 1 << 12)
    monkeypatch.setattr(text, "LONGEST_LINE", 1 << 16)
    piece = PACKERS[kind](bytes(1 << 21)) if kind else bytes(1 << 12)
    pieces = iter([piece] * 100)

    class Endless:
        def read(self, size):
            return next(pieces)

    def refuse():
        with pytest.raises(ValueError, match="line 1: the line is longer"):
            list(text.read_lines(Endless()))

    # xz has a dictionary of 8 MiB.
    assert peak_bytes(refuse) < (1 << 20) + (kind == "xz") * (8 << 20)


def test_long_lines_and_long_numbers(read):
    n = 300_000
    X, _ = read("1" + "".join(f" {j}:{j}" for j in range(n, 0, -1)))
    assert_array_equal(X.toarray(), [np.arange(1, n + 1)])
    zeros = "0" * 2_000_000
    X, y = read(f"9007199254740993.{zeros}1 {zeros}2:16777217.{zeros}1e{zeros}", dtype=np.float32)
    assert (X.toarray().tolist(), y.tolist()) == ([[0, 2**24 + 2]], [2**53 + 2])
    with pytest.raises(ValueError, match=r"'2:10{37}\.\.\.': the value is too large"):
        read(f"1 2:1{zeros}")


def test_batches_keep_the_files_own_indices(monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 1)
    files = b"1 3:-2 1:0.5\n# none\n-1\n", b"2 0:7\n3 %d:1" % 2**40
    batches = list(SvmlightFiles([io.BytesIO(content) for content in files]))
    assert [(X.shape[1], X.indices.tolist(), X.data.tolist(), *y) for X, y in batches] == [
        (4, [1, 3], [0.5, -2], 1),
        (1, [], [], -1),
        (1, [0], [7], 2),
        (2**40 + 1, [2**40], [1], 3),
    ]
    with pytest.raises(ValueError, match=r"line 1: cannot read '0:7'.*start at 1"):
        list(SvmlightFiles([io.BytesIO(content) for content in files], index_base=1))


def test_memory_stays_near_the_size_of_the_result(monkeypatch):
    if peak_bytes(lambda: np.empty(100_000).resize(100_001, refcheck=False)) > 1_200_000:
        pytest.skip("from NumPy 2.5, tracemalloc counts an array twice while it grows in place")
    monkeypatch.setattr(text, "CHUNK_BYTES", 1 << 14)
    file = io.BytesIO((b"1" + b"".join(b" %d:0.125" % j for j in range(100)) + b"\n") * 3000)
    assert peak_bytes(lambda: ms.load_svmlight(file)) < 1.3 * 12 * 100 * 3000


def test_a_short_run_of_the_fuzzer():
    outcomes = fuzz.run(seed=0, n_cases=1500)
    assert min(outcomes["read"], outcomes["refused"]) > 300


def test_the_comparison_runs(tmp_path, capsys):
    (tmp_path / "own.svm").write_text(CLEAN)
    reading.main([str(tmp_path / "own.svm"), "--rounds", "1"])
    assert "identical values: True" in capsys.readouterr().out
