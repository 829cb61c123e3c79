"""Rows as svmlight lines."""

from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memmove

from .powers cimport Powers, fill_powers
from .shortest cimport Digits, shortest

import numpy as np


ctypedef fused Value:
    float
    double


cdef enum:
    LONGEST_INDEX = 20
    LONGEST_NUMBER = 24  # -1.2345678901234567e-308


cdef Powers POWERS
fill_powers(&POWERS)

cdef bytes _pairs = b"".join([b"%02d" % pair for pair in range(100)])
cdef const char* PAIRS = _pairs


cdef inline int count_digits(uint64_t number) noexcept nogil:
    cdef int length = 11 if number >= POWERS.whole[10] else 1
    while length < 20 and number >= POWERS.whole[length]:
        length += 1
    return length


cdef inline char* put_digits(char* out, uint64_t number, int length) noexcept nogil:
    """Write exactly `length` digits, with zeros in front if needed, and return their end."""
    cdef int left = length
    while left >= 2:
        left -= 2
        memcpy(out + left, PAIRS + 2 * (number % 100), 2)
        number //= 100
    if left:
        out[0] = <char> (c"0" + number)
    return out + length


cdef inline char* put_integer(char* out, uint64_t number) noexcept nogil:
    return put_digits(out, number, count_digits(number))


cdef inline char* put_pointed(char* out, uint64_t digits, int length, int before) noexcept nogil:
    """Write `length` digits, with a point after the first `before` if any follow."""
    if before == length:
        return put_digits(out, digits, length)
    put_digits(out + 1, digits, length)
    memmove(out, out + 1, before)
    out[before] = c"."
    return out + length + 1


cdef char* put_decimal(char* out, Digits number) noexcept nogil:
    """Write a positive number, with an exponent where Python's `repr` would use one."""
    cdef uint64_t digits = number.digits
    cdef int exponent = number.exponent
    while digits % 10 == 0:
        digits //= 10
        exponent += 1
    cdef int length = count_digits(digits)
    cdef int before = length + exponent
    if not -4 < before <= 16:
        out = put_pointed(out, digits, length, 1)
        out[0], out[1] = c"e", c"-"
        return put_integer(out + 1 + (before < 1), abs(before - 1))
    if exponent >= 0:
        return put_digits(out, digits * POWERS.whole[exponent], before)
    if before > 0:
        return put_pointed(out, digits, length, before)
    out[0], out[1] = c"0", c"."
    return put_digits(out + 2, digits, -exponent)


cdef inline char* put_number(char* out, Value value) noexcept nogil:
    cdef uint64_t bits = 0, sign = 1ULL << (8 * sizeof(Value) - 1)
    cdef uint32_t bits32 = 0
    if Value is float:
        memcpy(&bits32, &value, 4)
        bits = bits32
    else:
        memcpy(&bits, &value, 8)
    out[0] = c"-"
    out += bits >= sign
    bits &= sign - 1
    value = abs(value)
    if value < 1e7 and value == <int> value:  # counts and classes; float32 has them all
        return put_integer(out, <int> value)
    if Value is float:
        return put_decimal(out, shortest(&POWERS, bits, 23, 127))
    else:
        return put_decimal(out, shortest(&POWERS, bits, 52, 1023))


def format_rows(const double[::1] labels, const Value[::1] values, const int64_t[::1] columns,
                const int64_t[::1] starts, const int64_t[::1] label_starts=None,
                unsigned int index_base=1):
    """Return the lines of a CSR matrix as an array of bytes, without its zeros.

    Each row has one label, or else the list that `label_starts` marks out. The caller vouches that
    the starts fit the other arrays, and that the numbers are finite.
    """
    cdef Py_ssize_t i, k, n_rows = starts.shape[0] - 1
    cdef bint multilabel = label_starts is not None
    capacity = labels.shape[0] * (LONGEST_NUMBER + 1) + n_rows * (LONGEST_INDEX + 4)
    capacity += values.shape[0] * (LONGEST_INDEX + LONGEST_NUMBER + 2)
    text = np.empty(capacity, np.uint8)
    cdef unsigned char[::1] view = text
    cdef char* begin = <char*> &view[0]
    cdef char* out = begin
    cdef char* line
    with nogil:
        for i in range(n_rows):
            line = out
            if multilabel:
                for k in range(label_starts[i], label_starts[i + 1]):
                    out[0] = c","
                    out = put_number(out + (out != line), <double> labels[k])
            else:
                out = put_number(out, <double> labels[i])
            for k in range(starts[i], starts[i + 1]):
                if values[k] != 0:
                    out[0] = c" "
                    out = put_integer(out + 1, <uint64_t> columns[k] + index_base)
                    out[0] = c":"
                    out = put_number(out + 1, <Value> values[k])
            if out == line:  # readers skip a blank line, so the row is given a zero
                out[0] = c" "
                out = put_integer(out + 1, index_base)
                out[0], out[1] = c":", c"0"
                out += 2
            out[0] = c"\n"
            out += 1
    return text[:out - begin]
