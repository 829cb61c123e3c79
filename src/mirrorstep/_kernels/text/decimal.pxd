# Decimal text to the nearest float64, whatever the locale.
# The text ends with a line feed, which stops every scan; `end` points just past it.

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport NAN
from libc.stdint cimport UINT64_MAX, int64_t, uint64_t
from libc.string cimport memcpy

from .powers cimport Power, Powers, multiply_high, power_of_ten


cdef extern from "compiler.h" nogil:
    int leading_zeros "ms_leading_zeros"(uint64_t word)
    int trailing_zeros "ms_trailing_zeros"(uint64_t word)
    uint64_t load_word "ms_load_word"(const char* bytes)


cdef enum:
    # A word holds this many digits. With them, powers of ten up to SAFE_POWER either way give
    # neither subnormals nor overflow.
    WORD_DIGITS = 19
    SAFE_POWER = 288


cdef inline bint is_digit(char character) noexcept nogil:
    return <unsigned char> (character - c"0") < 10


cdef inline uint64_t join_digits(uint64_t word) noexcept nogil:
    """The number whose eight digits are the bytes of `word`, lowest first."""
    # Each product adds every group of digits, scaled, to the next: pairs, fours, then all eight.
    word = (word * (1 + (10ULL << 8)) >> 8) & 0x00FF00FF00FF00FFULL
    word = (word * (1 + (100ULL << 16)) >> 16) & 0x0000FFFF0000FFFFULL
    return word * (1 + (10000ULL << 32)) >> 32


cdef inline const char* append_digits(const Powers* powers, const char* p, const char* end,
                                      uint64_t* number) noexcept nogil:
    """Append a run of digits to `number`, modulo 2^64, and return the end of the run."""
    cdef uint64_t word, others
    cdef int count
    while end - p >= 8:
        # Digits become 0 to 9. Any other byte has its top bit set, or gains it with 0x76.
        word = load_word(p) ^ 0x3030303030303030ULL
        others = (word | (word + 0x7676767676767676ULL)) & 0x8080808080808080ULL
        if others:
            count = trailing_zeros(others) >> 3
            word = word << 8 << (56 - 8 * count)  # in two steps, as a shift by 64 is undefined
            number[0] = powers.whole[count] * number[0] + join_digits(word)
            return p + count
        number[0] = 100000000 * number[0] + join_digits(word)
        p += 8
    while is_digit(p[0]):
        number[0] = 10 * number[0] + (p[0] - c"0")
        p += 1
    return p


cdef inline double round_decimal(const Powers* powers, uint64_t digits, int64_t q) noexcept nogil:
    """Return digits * 10^q correctly rounded, or NaN if it is extreme or too close to a tie."""
    if digits >> 53 == 0 and -22 <= q <= 22:  # both factors are exact, so there is one rounding
        if q >= 0:
            return <int64_t> digits * powers.exact[q]
        return <int64_t> digits / powers.exact[-q]
    return round_product(powers, digits, q)


cdef inline double round_product(const Powers* powers, uint64_t digits, int64_t q) noexcept nogil:
    if digits == 0:
        return 0
    if not -SAFE_POWER <= q <= SAFE_POWER:
        return NAN

    # The exact product lies in [product, product + 2), and has 63 or 64 bits.
    cdef const Power* power = power_of_ten(powers, q)
    cdef int zeros = leading_zeros(digits)
    digits <<= zeros
    cdef uint64_t product = multiply_high(digits, power.high)
    cdef int dropped = 10 + <int> (product >> 63)
    cdef uint64_t half = 1ULL << (dropped - 1)
    cdef uint64_t remainder = product & (2 * half - 1), fraction, more
    if remainder == half or remainder + 1 == half:  # 64 further bits tell the side
        more = multiply_high(digits, power.low)
        fraction = digits * power.high + more
        remainder += fraction < more
        if fraction == 0 or fraction == UINT64_MAX:
            return NAN
    cdef uint64_t exponent = power.exponent + 1 - zeros + dropped + 52 + 1023
    # The significand's leading bit adds one to the exponent field; rounding up may add another.
    cdef uint64_t bits = ((exponent - 1) << 52) + (product >> dropped) + (remainder >= half)
    cdef double value = 0
    memcpy(&value, &bits, 8)
    return value


cdef inline double round_long(const Powers* powers, const char* p, int64_t length,
                              int64_t q) noexcept nogil:
    """As `round_decimal`, for `length` digits at `p`, which may have a point among them."""
    cdef uint64_t digits = 0
    while length and digits < powers.whole[WORD_DIGITS - 1]:
        if p[0] != c".":
            digits = 10 * digits + (p[0] - c"0")
            length -= 1
        p += 1
    cdef double value = round_decimal(powers, digits, q + length)
    # The digits left over cannot matter if both their extremes round alike.
    if length and value != round_decimal(powers, digits + 1, q + length):
        return NAN
    return value


cdef inline const char* parse_decimal(const Powers* powers, const char* text, const char* end,
                                      double* value) noexcept nogil:
    """Read a number and return its end, or NULL if there is none."""
    cdef bint negative = text[0] == c"-"
    text += negative | (text[0] == c"+")
    cdef const char* p = text
    cdef uint64_t digits = 0
    while is_digit(p[0]):  # seldom long enough to gain from `append_digits`
        digits = 10 * digits + (p[0] - c"0")
        p += 1
    cdef int64_t length = p - text, q = 0, written = 0
    if p[0] == c".":
        p = append_digits(powers, p + 1, end, &digits)
        q = length + 1 - (p - text)
        length -= q
    if length == 0:
        return NULL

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

    cdef char* stop
    cdef double size
    if length - (text[0] == c"0") <= WORD_DIGITS:
        size = round_decimal(powers, digits, q)
    else:
        size = round_long(powers, text, length, q)
    if size != size:
        with gil:
            size = PyOS_string_to_double(text, &stop, NULL)
    value[0] = size * (1 - 2 * <int> negative)  # no branch, since signs are often random
    return p
