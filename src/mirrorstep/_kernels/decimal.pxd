# Decimal text to the nearest float64, whatever the locale.

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy


cdef extern from "compiler.h" nogil:
    uint64_t multiply_high "ms_multiply_high"(uint64_t a, uint64_t b)
    int leading_zeros "ms_leading_zeros"(uint64_t word)


cdef enum:
    # With 19 digits or fewer, these powers of ten give neither subnormals nor overflow.
    LARGEST_POWER = 280


cdef struct Powers:
    double exact[23]
    # 10^q lies in [leading, leading + 1) * 2^shift, at q + LARGEST_POWER; leading has 64 bits.
    uint64_t leading[2 * LARGEST_POWER + 1]
    int shift[2 * LARGEST_POWER + 1]


cdef inline int fill_powers(Powers* powers) except -1:
    cdef object ten = 10, one = 1, scaled
    cdef int q, excess
    for q in range(23):
        powers.exact[q] = float(ten ** q)
    for q in range(-LARGEST_POWER, LARGEST_POWER + 1):
        scaled = (one << 1024) * ten ** max(q, 0) // ten ** max(-q, 0)
        excess = scaled.bit_length() - 64
        powers.leading[q + LARGEST_POWER] = scaled >> excess
        powers.shift[q + LARGEST_POWER] = excess - 1024
    return 0


cdef inline bint is_digit(char character) noexcept nogil:
    return <unsigned char> (character - c"0") < 10


cdef inline double round_decimal(const Powers* powers, uint64_t digits, int64_t q) noexcept nogil:
    """Return digits * 10^q correctly rounded, or NaN in the rare case that 64 bits cannot tell."""
    if digits == 0:
        return 0
    if digits >> 53 == 0 and -22 <= q <= 22:  # both factors are exact, so there is one rounding
        return digits * powers.exact[q] if q >= 0 else digits / powers.exact[-q]
    if not -LARGEST_POWER <= q <= LARGEST_POWER:
        return NAN

    # The exact product lies in [product, product + 2), and has 63 or 64 bits.
    cdef int zeros = leading_zeros(digits)
    cdef uint64_t product = multiply_high(digits << zeros, powers.leading[q + LARGEST_POWER])
    cdef int dropped = 10 + <int> (product >> 63)
    cdef uint64_t half = 1ULL << (dropped - 1)
    cdef uint64_t remainder = product & (2 * half - 1)
    if remainder == half or remainder + 1 == half:
        return NAN
    cdef uint64_t exponent = powers.shift[q + LARGEST_POWER] + 64 - zeros + dropped + 52 + 1023
    # The significand's leading bit adds one to the exponent field; rounding up may add another.
    cdef uint64_t bits = ((exponent - 1) << 52) + (product >> dropped) + (remainder > half)
    cdef double value = 0
    memcpy(&value, &bits, 8)
    return value


cdef inline const char* parse_decimal(const Powers* powers, const char* text,
                                      double* value) noexcept nogil:
    """Read a number and return its end, or NULL if there is none. A line feed must follow."""
    cdef bint negative = text[0] == c"-"
    if negative or text[0] == c"+":
        text += 1
    cdef const char* p = text
    cdef const char* point = NULL
    cdef uint64_t digits = 0
    cdef int64_t significant = 0, q = 0, written = 0
    while True:
        if is_digit(p[0]):
            digits = 10 * digits + (p[0] - c"0")
            significant += (digits | significant) != 0
        elif p[0] == c"." and point == NULL:
            point = p
        else:
            break
        p += 1
    if p - text == (point != NULL):
        return NULL
    if point != NULL:
        q = point + 1 - p

    cdef bint downward
    if p[0] == c"e" or p[0] == c"E":
        downward = p[1] == c"-"
        p += 2 if downward or p[1] == c"+" else 1
        if not is_digit(p[0]):
            return NULL
        while is_digit(p[0]):
            written = min(10 * written + (p[0] - c"0"), 1LL << 50)
            p += 1
        q += -written if downward else written

    cdef char* end
    value[0] = round_decimal(powers, digits, q) if significant <= 19 else NAN
    if value[0] != value[0]:
        with gil:
            value[0] = PyOS_string_to_double(text, &end, NULL)
    if negative:
        value[0] = -value[0]
    return p
