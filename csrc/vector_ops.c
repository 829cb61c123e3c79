/* The vector operations. This file is built once for each instruction set. */
#include "quad.h"
#include "vector.h"

#ifdef MS_AVX2
#define TABLE ms_vector_ops_avx2
#else
#define TABLE ms_vector_ops_portable
#endif

MS_INLINE quad four(double value) { return quad_of(value, value, value, value); }

static int add(double *out, const double *a, double factor, const double *b, ptrdiff_t size) {
    /* Zero times a number is zero, unless that is infinite or NaN. */
    const quad factors = four(factor), zeros = four(0);
    quad even = zeros, odd = zeros;
    double rest = 0;
    ptrdiff_t k = 0;
    for (; k + 8 <= size; k += 8) {
        quad first = quad_multiply_add(factors, quad_load(b + k), quad_load(a + k));
        quad second = quad_multiply_add(factors, quad_load(b + k + 4), quad_load(a + k + 4));
        quad_store(out + k, first);
        quad_store(out + k + 4, second);
        even = quad_multiply_add(first, zeros, even);
        odd = quad_multiply_add(second, zeros, odd);
    }
    for (; k < size; k++) {
        out[k] = a[k] + factor * b[k];
        rest += 0 * out[k];
    }
    return quad_total(even, odd) + rest == 0;
}

static void blend(double *out, const double *a, double share, const double *b, ptrdiff_t size) {
    for (ptrdiff_t k = 0; k < size; k++) out[k] = a[k] + share * (b[k] - a[k]);
}

const ms_vector_ops TABLE = {add, blend};
