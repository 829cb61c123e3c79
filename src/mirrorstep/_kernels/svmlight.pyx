"""The svmlight line parser: `label [qid:n] index:value ... [# comment]`."""

from libc.math cimport fabs
from libc.stdint cimport int64_t

from .decimal cimport Powers, fill_powers, is_digit, parse_decimal

import numpy as np


class BadToken(Exception):
    """A token could not be read. The argument is its offset in the text."""


cdef inline bint is_blank(char character) noexcept nogil:
    return character == c" " or character == c"\t"


cdef inline bint ends_row(char character) noexcept nogil:
    return character == c"\n" or character == c"#"


cdef inline const char* skip_blanks(const char* p) noexcept nogil:
    while is_blank(p[0]):
        p += 1
    return p


cdef inline const char* parse_index(const char* p, int64_t* index) noexcept nogil:
    """Read an integer below about 2^63 and return its end, or NULL if there is none."""
    if not is_digit(p[0]):
        return NULL
    index[0] = 0
    while is_digit(p[0]):
        if index[0] >= 922337203685477580LL:
            return NULL
        index[0] = 10 * index[0] + (p[0] - c"0")
        p += 1
    return p


cdef class Parser:
    """Parses values of magnitude up to `largest`, and refuses others."""

    cdef Powers powers
    cdef double largest

    def __cinit__(self, double largest):
        fill_powers(&self.powers)
        self.largest = largest

    cdef inline const char* number(self, const char* p, double* value) noexcept nogil:
        """Read a number that ends its token, and return its end, or NULL."""
        p = parse_decimal(&self.powers, p, value)
        if p == NULL or not (is_blank(p[0]) or ends_row(p[0])) or fabs(value[0]) > self.largest:
            return NULL
        return p

    def parse(self, bytes text not None):
        """Parse whole lines, each ended by a line feed.

        Returns the number of lines; each row's label, end among the entries and offset in the
        text; the entries' indices and values; and whether they strictly increase in every row.
        """
        if not text.endswith(b"\n"):
            raise ValueError("the text must end with a line feed")
        cdef const char* begin = text
        cdef Py_ssize_t k, size = len(text), n_lines = 0, n_colons = 0
        with nogil:
            for k in range(size):
                n_lines += begin[k] == c"\n"
                n_colons += begin[k] == c":"

        cdef double[::1] labels = np.empty(n_lines), values = np.empty(n_colons + 1)
        cdef int64_t[::1] indices = np.empty(n_colons + 1, np.int64)
        cdef int64_t[::1] ends, offsets
        ends, offsets = np.empty((2, n_lines), np.int64)
        cdef Py_ssize_t n_rows = 0, n_entries = 0
        cdef const char* p = begin
        cdef const char* token = begin
        cdef int64_t previous, query
        cdef bint ascending = True
        with nogil:
            while p < begin + size:
                token = p = skip_blanks(p)
                if not ends_row(p[0]):
                    offsets[n_rows] = p - begin
                    p = self.number(p, &labels[n_rows])
                    if p == NULL:
                        break
                    token = p = skip_blanks(p)
                    if p[0] == c"q" and p[1] == c"i" and p[2] == c"d" and p[3] == c":":
                        p = parse_index(p + 4, &query)
                        if p == NULL:
                            break
                        token = p = skip_blanks(p)
                    previous = -1
                    while not ends_row(p[0]):
                        p = parse_index(p, &indices[n_entries])
                        if p != NULL:
                            p = self.number(p + 1, &values[n_entries]) if p[0] == c":" else NULL
                        if p == NULL:
                            break
                        ascending &= indices[n_entries] > previous
                        previous = indices[n_entries]
                        n_entries += 1
                        token = p = skip_blanks(p)
                    if p == NULL:
                        break
                    ends[n_rows] = n_entries
                    n_rows += 1
                while p[0] != c"\n":
                    p += 1
                p += 1
        if p == NULL:
            raise BadToken(token - begin)
        return (
            n_lines, np.asarray(labels)[:n_rows], np.asarray(ends)[:n_rows],
            np.asarray(offsets)[:n_rows], np.asarray(indices)[:n_entries],
            np.asarray(values)[:n_entries], ascending,
        )
