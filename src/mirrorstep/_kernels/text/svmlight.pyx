"""The svmlight line parser: `label [qid:n] index:value ... [# comment]`.

In multi-label data, a list such as `3,17,4` stands in the label's place. It may be empty.
"""

from libc.math cimport INFINITY, fabs, isfinite, nextafter
from libc.stdint cimport INT32_MAX, INT64_MAX, int32_t, int64_t, uint64_t
from libc.string cimport memchr, memcpy

from .decimal cimport append_digits, is_digit, parse_decimal
from .powers cimport Powers, fill_powers

from decimal import Decimal

import numpy as np


ctypedef fused Value:
    float
    double


ctypedef fused Index:
    int32_t
    int64_t


cdef Powers POWERS
fill_powers(&POWERS)

cdef double FLOAT32_OVERFLOW = 2.0 ** 128 - 2.0 ** 103  # the least that rounds to infinity


class BadToken(Exception):
    """A token could not be read. The argument is its offset in the text."""


cdef inline bint is_blank(char character) noexcept nogil:
    return character == c" " or character == c"\t"


cdef inline bint ends_row(char character) noexcept nogil:
    return character == c"\n" or character == c"#"


cdef inline bint ends_token(char character) noexcept nogil:
    return is_blank(character) or ends_row(character)


cdef inline bint is_qid(const char* p) noexcept nogil:
    return p[0] == c"q" and p[1] == c"i" and p[2] == c"d" and p[3] == c":"


cdef inline const char* skip_blanks(const char* p) noexcept nogil:
    while is_blank(p[0]):
        p += 1
    return p


cdef inline const char* parse_index(const char* text, const char* end,
                                    int64_t* index) noexcept nogil:
    """Read an integer below 2^63 - 1, so that the width fits too. Return its end, or NULL."""
    if not is_digit(text[0]):
        return NULL
    cdef uint64_t number = 0
    cdef const char* p = append_digits(&POWERS, text, end, &number)
    if p - text > 18:
        while text[0] == c"0":
            text += 1
        if p - text > 19 or number >= <uint64_t> INT64_MAX:
            return NULL
    index[0] = number
    return p


cdef inline const char* parse_number(const char* text, const char* end,
                                     Value* value) noexcept nogil:
    """Read a finite number that ends its token, and return its end, or NULL."""
    cdef double number
    cdef const char* p = parse_decimal(&POWERS, text, end, &number)
    if p == NULL or not ends_token(p[0]) or not isfinite(number):
        return NULL
    if Value is float:
        if may_be_tie(number):
            number = break_tie(number, text, p)
        if fabs(number) >= FLOAT32_OVERFLOW:
            return NULL
    value[0] = <Value> number
    return p


cdef inline bint may_be_tie(double number) noexcept nogil:
    """True of every number halfway between two float32s, and of few others."""
    cdef uint64_t bits = 0
    memcpy(&bits, &number, 8)
    if bits & 0xFFFFFFF or fabs(number) > FLOAT32_OVERFLOW:
        return False
    return bits & 0x10000000 or 0 < fabs(number) < 2.0 ** -126


cdef double break_tie(double number, const char* text, const char* stop) noexcept nogil:
    """Move a number one step towards its text, so that rounding it again cannot go astray."""
    cdef const char* p = text + 1
    while is_digit(p[0]):
        p += 1
    if p == stop and text[0] != c"." and fabs(number) < 2.0 ** 53:  # an integer, and exact
        return number
    with gil:
        written, rounded = Decimal(text[:stop - text].decode("ascii")), Decimal.from_float(number)
        if written == rounded:
            return number
        return nextafter(number, INFINITY if written > rounded else -INFINITY)


cdef Py_ssize_t count(const char* text, Py_ssize_t size, char wanted) noexcept nogil:
    # A subtotal of one byte lets the compiler compare and add a whole vector at a time.
    cdef Py_ssize_t total = 0, done = 0, k
    cdef unsigned char subtotal
    while size - done >= 240:
        subtotal = 0
        for k in range(240):
            subtotal += text[k] == wanted
        total += subtotal
        text += 240
        done += 240
    for k in range(size - done):
        total += text[k] == wanted
    return total


def count_lines(bytes text not None):
    """Count line feeds, many times as fast as `bytes.count`."""
    return count(text, len(text), c"\n")


cdef struct ParseSummary:
    Py_ssize_t n_rows
    int64_t smallest, largest
    bint ascending


cdef struct Labels:
    double* values  # one for each row, if `starts` is NULL
    int64_t* starts  # of each row's list in `values`


cdef const char* parse_list(const char* p, const char* end, Labels* labels,
                            Py_ssize_t row) noexcept nogil:
    """Read a row's labels, and return their end, or NULL."""
    cdef int64_t n_labels = labels.starts[row]
    cdef double number
    cdef const char* first_end = p
    while is_digit(first_end[0]):
        first_end += 1
    labels.starts[row + 1] = n_labels
    if ends_row(p[0]) or first_end[0] == c":" or is_qid(p):
        return p
    while True:
        p = parse_decimal(&POWERS, p, end, &number)
        if p == NULL or not 0 <= number < 2.0 ** 53 or number != <int64_t> number:
            return NULL
        labels.values[n_labels] = number
        n_labels += 1
        if p[0] != c",":
            labels.starts[row + 1] = n_labels
            return p if ends_token(p[0]) else NULL
        p += 1


cdef const char* parse_rows(const char* p, const char* end, Labels* labels, Index* starts,
                            Index* indices, Value* values, ParseSummary* summary) noexcept nogil:
    """Fill the arrays and the summary. Return the first bad token, or NULL."""
    cdef Py_ssize_t n_rows = 0, n_entries = 0
    cdef int64_t index = 0, previous, smallest = INT64_MAX, largest = -1
    cdef bint ascending = True, lone_space
    cdef const char* token
    cdef Value value = 0
    starts[0] = 0
    while p < end:
        # That is how scikit-learn writes a row with neither labels nor features.
        lone_space = p[0] == c" " and p[1] == c"\n"
        token = p = skip_blanks(p)
        if not ends_row(p[0]) or (lone_space and labels.starts != NULL):
            if labels.starts == NULL:
                p = parse_number(p, end, &labels.values[n_rows])
            else:
                p = parse_list(p, end, labels, n_rows)
            if p == NULL:
                return token
            token = p = skip_blanks(p)
            if is_qid(p):
                p = parse_index(p + 4, end, &index)
                if p == NULL or not ends_token(p[0]):
                    return token
                token = p = skip_blanks(p)
            previous = -1
            while not ends_row(p[0]):
                p = parse_index(p, end, &index)
                if p == NULL or p[0] != c":":
                    return token
                p = parse_number(p + 1, end, &value)
                if p == NULL:
                    return token
                indices[n_entries], values[n_entries] = <Index> index, value
                n_entries += 1
                ascending &= index > previous
                smallest, largest, previous = min(smallest, index), max(largest, index), index
                token = p = skip_blanks(p)
            n_rows += 1
            starts[n_rows] = <Index> n_entries
        if p[0] == c"#":
            p = <const char*> memchr(p, c"\n", end - p)
        p += 1
    summary[0] = ParseSummary(n_rows, smallest, largest, ascending)
    return NULL


cdef void* address(array) except NULL:
    cdef unsigned char[::1] view = array.view(np.uint8)
    return &view[0]


def parse(bytes text not None, bint single, bint wide, bint multilabel):
    """Parse whole lines, into float32 values if `single`, and int64 indices if `wide` or if needed.

    Returns the labels; where each row's begin, if `multilabel`; the three arrays of a CSR matrix;
    the largest index, or -1; whether index 0 occurs; whether the indices strictly increase in every
    row; and the number of lines.
    """
    if not text.endswith(b"\n"):
        raise ValueError("the text must end with a line feed")
    cdef const char* begin = text
    cdef Py_ssize_t size = len(text), n_lines, capacity, n_commas
    with nogil:
        n_lines = count(begin, size, c"\n")
        capacity = min(count(begin, size, c":"), size // 4) + 1  # the shortest entry is "1:1 "
        n_commas = min(count(begin, size, c","), size // 2) if multilabel else 0
    wide |= capacity >= INT32_MAX

    index_type = np.int64 if wide else np.int32
    labels, starts = np.empty(n_lines + n_commas), np.empty(n_lines + 1, index_type)
    values = np.empty(capacity, np.float32 if single else float)
    indices = np.empty(capacity, index_type)
    label_starts = np.zeros(n_lines + 1, np.int64) if multilabel else None
    cdef Labels y = Labels(<double*> address(labels), NULL)
    if multilabel:
        y.starts = <int64_t*> address(label_starts)
    cdef void* s = address(starts)
    cdef void* j = address(indices)
    cdef void* x = address(values)
    cdef const char* end = begin + size
    cdef const char* bad
    cdef ParseSummary found
    with nogil:
        if single and wide:
            bad = parse_rows(begin, end, &y, <int64_t*> s, <int64_t*> j, <float*> x, &found)
        elif single:
            bad = parse_rows(begin, end, &y, <int32_t*> s, <int32_t*> j, <float*> x, &found)
        elif wide:
            bad = parse_rows(begin, end, &y, <int64_t*> s, <int64_t*> j, <double*> x, &found)
        else:
            bad = parse_rows(begin, end, &y, <int32_t*> s, <int32_t*> j, <double*> x, &found)
    if bad != NULL:
        raise BadToken(bad - begin)
    if found.largest >= INT32_MAX and not wide:
        return parse(text, single, True, multilabel)
    n_entries = starts[found.n_rows]
    arrays = values[:n_entries], indices[:n_entries], starts[:found.n_rows + 1]
    has_zero = found.smallest == 0
    if multilabel:
        label_starts = label_starts[:found.n_rows + 1]
    labels = labels[:label_starts[found.n_rows] if multilabel else found.n_rows]
    return labels, label_starts, arrays, found.largest, has_zero, found.ascending, n_lines
