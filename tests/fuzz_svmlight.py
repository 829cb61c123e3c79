"""Random and mutated svmlight files, read by the library and by plain Python, and written back.

python tests/fuzz_svmlight.py [--seed N] [--seconds S] [--multilabel]
"""

import argparse
import io
import itertools
import math
import random
import re
import struct
import time
from collections import Counter
from decimal import Decimal, localcontext
from unittest.mock import patch

import numpy as np

import mirrorstep as ms
from mirrorstep._io.text import reader as text
from mirrorstep._kernels.text.svmlight_lines import format_rows

NUMBER = re.compile(rb"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
BOM = b"\xef\xbb\xbf"
SPLINTERS = [bytes([byte]) for byte in b"0159 \t\n\r::..eE+-#,/_\0\x80\xff"]
SPLINTERS += [b"qid:", b"nan", b"inf", b"e308", b"e-324", b"9" * 19, b"0" * 30, BOM, BOM[:2]]


def to_float32(token):
    """The nearest float32, chosen among a first guess and its neighbours in exact arithmetic."""
    size = abs(float(token))
    if not 1e-50 < size < 1e40:
        return math.copysign(0 if size < 1 else math.inf, float(token))
    guess = struct.unpack("I", struct.pack("f", min(size, 3.4028234e38)))[0]
    options = []
    with localcontext(prec=5000):
        for bits in range(max(guess - 1, 0), guess + 2):
            value = struct.unpack("f", struct.pack("I", bits))[0]
            distance = abs(Decimal(min(value, 2.0**128)) - abs(Decimal(token.decode())))
            options.append((distance, bits % 2, value))
    return math.copysign(min(options)[2], float(token))


def read_row(words, convert, multilabel):
    def number(token, convert):
        if not NUMBER.fullmatch(token) or math.isinf(value := convert(token)):
            raise ValueError
        return value.hex()  # which tells -0 from 0

    def index(token):
        if not token.isdigit() or int(token) >= 2**63 - 1:
            raise ValueError
        return int(token)

    def label_list(token):
        numbers = [float.fromhex(number(part, float)) for part in token.split(b",")]
        if len(set(numbers)) < len(numbers) or not all(
            0 <= x < 2**53 and x % 1 == 0 for x in numbers
        ):
            raise ValueError
        return sorted(map(int, numbers))

    if multilabel and (not words or b":" in words[0]):
        label, pairs = [], words
    else:
        label, pairs = label_list(words[0]) if multilabel else number(words[0], float), words[1:]
    if pairs and pairs[0].startswith(b"qid:"):
        index(pairs.pop(0)[4:])
    entries = {index(j): number(x, convert) for j, x in (pair.split(b":") for pair in pairs)}
    if len(entries) < len(pairs):
        raise ValueError
    return label, sorted(entries.items())


def reference(content, dtype, multilabel):
    """Return the rows as (label, [(index, value), ...]), the faulty lines, and any header."""
    rows, faults, header = [], [], None
    for number, line in enumerate(re.split(rb"\r\n|\r|\n", content), 1):
        while line.startswith(BOM):
            line = line[3:]
        words = re.findall(rb"[^ \t]+", line.split(b"#")[0])
        may_be_header = multilabel and not (rows or faults or header) and len(words) == 3
        if may_be_header and all(word.isdigit() and len(word) <= 18 for word in words):
            header = tuple(map(int, words))
        elif words or (multilabel and line == b" "):
            try:
                label, row = read_row(
                    words, to_float32 if dtype == np.float32 else float, multilabel
                )
            except ValueError:
                faults.append(number)
                continue
            rows.append((label, row))
            if header and (
                any(j >= header[1] for j, _ in row) or max(label, default=-1) >= header[2]
            ):
                faults.append(number)
    return rows, faults, header


def random_number(rng):
    def digits():
        return "".join(rng.choices("0123456789", k=rng.choice([0, 1, 1, 2, rng.randrange(26)])))

    kind = rng.randrange(6)
    if kind == 0:
        return str(rng.randrange(1 << rng.randrange(1, 70)))
    if kind == 1:
        return repr(rng.gauss(0, 1) * 10.0 ** rng.randrange(-6, 6))
    if kind == 2:  # at or near a tie, in either precision
        precision, reach = rng.choice([(24, 155), (24, 30), (53, 60), (53, 1080)])
        odd = 2 * rng.getrandbits(precision - 1) + 1 + (2 << (precision - 1))
        with localcontext(prec=1200):
            tie = odd * Decimal(2) ** (rng.randrange(-reach, min(reach, 130)) - precision)
        return f"{tie:.{rng.choice([8, 16, 17, 18, 19, 25, 130])}e}"
    mantissa = rng.choice([f"{digits()}.{digits()}1", f"0.0{digits()}", f"1{digits()}."])
    exponent = f"{rng.choice('eE')}{rng.randrange(-rng.choice([9, 45, 340]), 12):+}"
    return rng.choice(["", "", "-", "+"]) + mantissa + exponent * (kind == 3)


def random_labels(rng):
    numbers = rng.sample(range(1 << rng.choice([3, 3, 3, 33, 53])), rng.randrange(4))
    return ",".join(rng.choice(["{}", "{}", "{}", "+{}", "0{}.0"]).format(x) for x in numbers)


def random_file(rng, multilabel):
    lines = []
    for _ in range(rng.randrange(1, 6)):
        indices = rng.sample(range(1 << rng.choice([4, 4, 17, 31, 33, 62])), rng.randrange(7))
        if rng.random() < 0.7:
            indices.sort()
        label = random_labels(rng) if multilabel else random_number(rng)
        words = [label, *["qid:12"] * (rng.random() < 0.1)]
        words += [f"{index}:{random_number(rng)}" for index in indices]
        ending = rng.choice(["\n", "\n", "\n", "\r\n", "\r", " \n\n", " # 1:é\n", "\n\ufeff"])
        lines.append(rng.choice([" ", " ", "\t", "  "]).join(words) + ending)
    if multilabel and rng.random() < 0.4:
        widths = (rng.choice([15, 2**33, 10**18 - 1, 10**18 - 1]) for _ in range(2))
        lines.insert(0, "{} {} {}\n".format(len(lines), *widths))
    content = bytearray("".join(lines).encode())
    for _ in range(rng.choice([0, 0, 1, 1, 2, 5])):
        place = rng.randrange(len(content) + 1)
        splinter = rng.choice([*SPLINTERS, b"", rng.randbytes(1), content[place // 2 : place]])
        content[place : place + rng.choice([0, 1, 1, 3, 1000])] = splinter
    # The first bytes choose the encoding and the compression, which the reference does not know.
    return bytes(content if NUMBER.match(content) and 0 not in content[:4] else b"    " + content)


def read(content, dtype, multilabel):
    options = {"zero_based": True, "dtype": dtype, "multilabel": multilabel}
    X, y = ms.load_svmlight(io.BytesIO(content), **options)
    labels = [row.indices.tolist() for row in y] if multilabel else map(float.hex, y)
    entries = list(zip(X.indices.tolist(), map(float.hex, X.data.tolist()), strict=True))
    spans = itertools.pairwise(X.indptr)
    return X, y, [(label, entries[a:b]) for label, (a, b) in zip(labels, spans, strict=True)]


def check(content, dtype, multilabel):
    """Return "read" or "refused", if the library and the reference agree."""
    expected, faults, header = reference(content, dtype, multilabel)
    complete = expected and (header is None or header[0] == len(expected))
    try:
        X, y, rows = read(content, dtype, multilabel)
    except ValueError as error:
        line = re.match(r"the file, line (\d+): cannot read", str(error))
        assert int(line[1]) in faults if line else not (complete or faults), error  # noqa: PT017
        return "refused"
    assert (rows, faults, complete) == (expected, [], True)
    assert header is None or (X.shape[1], y.shape[1]) == (max(header[1], 1), max(header[2], 1))

    arrays = X.data, X.indices.astype(np.int64), X.indptr.astype(np.int64)
    if multilabel:
        lines = format_rows(y.indices.astype(float), *arrays, y.indptr.astype(np.int64))
    else:
        lines = format_rows(y, *arrays)
    nonzero = [(y, [(j + 1, x) for j, x in row if float.fromhex(x)]) for y, row in rows]
    nonzero = [(y, row if y or row else [(1, (0.0).hex())]) for y, row in nonzero]
    assert reference(lines.tobytes(), dtype, multilabel) == (nonzero, [], None)
    return "read"


def run(seed, n_cases=math.inf, seconds=math.inf, multilabel=False):
    rng, outcomes, deadline = random.Random(seed), Counter(), time.monotonic() + seconds
    while outcomes.total() < n_cases and time.monotonic() < deadline:
        content, dtype = random_file(rng, multilabel), rng.choice([np.float64, np.float32])
        size = rng.choice([rng.randrange(1, len(content) + 1), 1 << 20])
        try:
            with patch.object(text, "CHUNK_BYTES", size):
                outcomes[check(content, dtype, multilabel)] += 1
        except Exception as error:
            error.add_note(f"{dtype.__name__}, in chunks of {size}: {content!r}")
            raise
    return outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--multilabel", action="store_true")
    print(dict(run(**vars(parser.parse_args()))))
