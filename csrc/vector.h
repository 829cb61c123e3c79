/* Operations on dense vectors of doubles. An output may be the same array as an input. */
#ifndef MS_VECTOR_H
#define MS_VECTOR_H

#include <stddef.h>
#include <string.h>

#include "compiler.h"

typedef struct {
    /* out = a + factor * b. Returns whether all of `out` is finite. */
    int (*add)(double *out, const double *a, double factor, const double *b, ptrdiff_t size);
    /* out = a + share * (b - a) */
    void (*blend)(double *out, const double *a, double share, const double *b, ptrdiff_t size);
} ms_vector_ops;

/* Pass a true `avx2` only if ms_cpu_has_avx2(). */
const ms_vector_ops *ms_select_vector_ops(int avx2);

/* In integers, which compilers may vectorise. */
MS_INLINE int ms_all_finite(const double *values, ptrdiff_t size) {
    /* Adding 1 to an exponent carries into the sign bit only if the exponent is all ones. */
    uint64_t carries = 0, bits;
    for (ptrdiff_t k = 0; k < size; k++) {
        memcpy(&bits, values + k, sizeof bits);
        carries |= (bits & 0x7FF0000000000000ULL) + 0x0010000000000000ULL;
    }
    return !(carries >> 63);
}

#endif
