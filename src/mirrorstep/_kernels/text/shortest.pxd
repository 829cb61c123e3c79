# A float as the fewest decimal digits that read back as it; of those, the nearest.
# The method is Giulietti's Schubfach: in units of a suitable power of ten, the numbers that round
# to the float include at least one integer, and at most one multiple of ten.

from libc.stdint cimport int64_t, uint64_t

from .powers cimport Power, Powers, multiply_high, power_of_ten


cdef struct Digits:
    uint64_t digits
    int exponent  # of ten


cdef inline uint64_t scale(const Power* power, uint64_t number) noexcept nogil:
    """Multiply by the power's 128 bits over 2^128, and set the last bit if a fraction is lost."""
    cdef uint64_t more = multiply_high(number, power.low + 1)  # from above, so exact stays exact
    cdef uint64_t fraction = number * power.high + more
    return (multiply_high(number, power.high) + (fraction < more)) | (fraction > 1)


cdef inline Digits shortest(const Powers* powers, uint64_t bits, int fraction_bits,
                            int bias) noexcept nogil:
    """Convert the bits of a finite, positive float. The digits may end in zeros."""
    cdef int field = <int> (bits >> fraction_bits)
    cdef uint64_t fraction = bits & ((1ULL << fraction_bits) - 1)
    # The float is c * 2^q. Below a power of two, its neighbour is half as far away.
    cdef uint64_t c = fraction + (<uint64_t> (field > 0) << fraction_bits)
    cdef int q = max(field, 1) - bias - fraction_bits
    cdef bint lopsided = fraction == 0 and field > 1
    # k = floor(log10 of the width of the float's interval); the offset keeps the shift unsigned.
    cdef int64_t logarithm = q * 1262611LL - (524031 if lopsided else 0)
    cdef int k = <int> ((logarithm + (400LL << 22)) >> 22) - 400

    # In quarters of 10^k. The interval's ends belong to it if c is even.
    cdef const Power* power = power_of_ten(powers, -k)
    cdef int shift = q + power.exponent + 1
    cdef uint64_t lowest = scale(power, (4 * c - 2 + lopsided) << shift) + (c & 1)
    cdef uint64_t middle = scale(power, 4 * c << shift)
    cdef uint64_t highest = scale(power, (4 * c + 2) << shift) - (c & 1)

    cdef uint64_t tens = highest // 40, below = middle // 4
    if below >= 10 and 40 * tens >= lowest:
        return Digits(tens, k + 1)
    cdef bint nearer_above = (middle & 3) + (below & 1) > 2  # ties go to the even digit
    cdef bint upward = 4 * below < lowest or (nearer_above and 4 * below + 4 <= highest)
    return Digits(below + upward, k)
