/* A test for NaN and infinity that compilers vectorise, as they may not a floating-point one. */
#ifndef MS_FINITE_H
#define MS_FINITE_H

#include <stddef.h>
#include <string.h>

#include "compiler.h"

MS_INLINE int ms_all_finite(const double *values, ptrdiff_t count) {
    /* Adding 1 to an exponent carries into the sign bit only if the exponent is all ones. */
    uint64_t carries = 0, bits;
    for (ptrdiff_t k = 0; k < count; k++) {
        memcpy(&bits, values + k, sizeof bits);
        carries |= (bits & 0x7FF0000000000000ULL) + 0x0010000000000000ULL;
    }
    return !(carries >> 63);
}

#endif
