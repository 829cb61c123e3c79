# Powers of ten to 128 bits, for converting between decimal and binary.

from libc.stdint cimport uint64_t


cdef extern from "compiler.h" nogil:
    uint64_t multiply_high "ms_multiply_high"(uint64_t a, uint64_t b)


cdef enum:
    LARGEST_POWER = 324


cdef struct Power:
    # The power lies in [m, m + 1) * 2^(exponent - 127), where m = high * 2^64 + low has 128 bits.
    uint64_t high, low
    int exponent


cdef struct Powers:
    double exact[23]
    uint64_t whole[20]
    Power wide[2 * LARGEST_POWER + 1]


cdef inline const Power* power_of_ten(const Powers* powers, Py_ssize_t q) noexcept nogil:
    return &powers.wide[q + LARGEST_POWER]


cdef inline int fill_powers(Powers* powers) except -1:
    cdef object ten = 10, one = 1, scaled
    cdef int q, length
    cdef Power* power
    for q in range(23):
        powers.exact[q] = float(ten ** q)
    for q in range(20):
        powers.whole[q] = ten ** q
    for q in range(-LARGEST_POWER, LARGEST_POWER + 1):
        scaled = (one << 1280) * ten ** max(q, 0) // ten ** max(-q, 0)
        length = scaled.bit_length()
        power = &powers.wide[q + LARGEST_POWER]
        power.high, power.low = divmod(scaled >> (length - 128), one << 64)
        power.exponent = length - 1 - 1280
    return 0
