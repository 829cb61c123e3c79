/* Four doubles side by side: an AVX2 register if MS_AVX2 is defined, plain C otherwise. */
#ifndef MS_QUAD_H
#define MS_QUAD_H

#include "compiler.h"

/* Move `value` towards zero by `by`, and no further than zero. */
MS_INLINE double soft_threshold(double value, double by) {
    double clipped = value < by ? value : by;
    return value - (clipped > -by ? clipped : -by);
}

#ifdef MS_AVX2
#include <immintrin.h>

typedef __m256d quad;

MS_INLINE quad quad_of(double a, double b, double c, double d) { return _mm256_setr_pd(a, b, c, d); }
MS_INLINE quad quad_load(const double *p) { return _mm256_loadu_pd(p); }
MS_INLINE quad quad_load_floats(const float *p) { return _mm256_cvtps_pd(_mm_loadu_ps(p)); }
MS_INLINE quad quad_of_floats(float a, float b, float c, float d) {
    return _mm256_cvtps_pd(_mm_setr_ps(a, b, c, d));
}
MS_INLINE void quad_store(double *p, quad q) { _mm256_storeu_pd(p, q); }
MS_INLINE quad quad_multiply_add(quad a, quad b, quad c) { return _mm256_fmadd_pd(a, b, c); }

MS_INLINE quad quad_multiply(quad a, quad b) { return _mm256_mul_pd(a, b); }
MS_INLINE void quad_store_floats(float *p, quad q) { _mm_storeu_ps(p, _mm256_cvtpd_ps(q)); }

/* `quad_of_floats`, which also stores them at p. */
MS_INLINE quad quad_keep_floats(float *p, float a, float b, float c, float d) {
    const __m128 floats = _mm_setr_ps(a, b, c, d);
    _mm_storeu_ps(p, floats);
    return _mm256_cvtps_pd(floats);
}

/* out[places[lane]] = old[lane] + terms[lane] */
MS_INLINE void quad_scatter_sums(double *out, const int64_t *places, const double *old, quad terms) {
    double sums[4];
    quad_store(sums, _mm256_add_pd(quad_load(old), terms));
    for (int lane = 0; lane < 4; lane++) out[places[lane]] = sums[lane];
}

MS_INLINE void quad_scatter_float_sums(float *out, const int64_t *places, const float *old, quad terms) {
    float sums[4];
    _mm_storeu_ps(sums, _mm_add_ps(_mm_loadu_ps(old), _mm256_cvtpd_ps(terms)));
    for (int lane = 0; lane < 4; lane++) out[places[lane]] = sums[lane];
}

/* sums + terms, in the lanes where `test` is not zero. */
MS_INLINE quad quad_add_where(quad test, quad terms, quad sums) {
    quad wanted = _mm256_cmp_pd(test, _mm256_setzero_pd(), _CMP_NEQ_UQ);
    return _mm256_add_pd(sums, _mm256_and_pd(wanted, terms));
}

MS_INLINE quad quad_add(quad a, quad b) { return _mm256_add_pd(a, b); }
MS_INLINE quad quad_subtract(quad a, quad b) { return _mm256_sub_pd(a, b); }
MS_INLINE quad quad_divide(quad a, quad b) { return _mm256_div_pd(a, b); }
MS_INLINE quad quad_max(quad a, quad b) { return _mm256_max_pd(a, b); }

/* `yes` in the lanes where a > b, and `no` in the others. */
MS_INLINE quad quad_if_greater(quad a, quad b, quad yes, quad no) {
    return _mm256_blendv_pd(no, yes, _mm256_cmp_pd(a, b, _CMP_GT_OQ));
}

MS_INLINE quad quad_soft_threshold(quad q, double by) {
    quad clipped = _mm256_max_pd(_mm256_min_pd(q, _mm256_set1_pd(by)), _mm256_set1_pd(-by));
    return _mm256_sub_pd(q, clipped);
}

MS_INLINE double quad_total(quad a, quad b) {
    quad sum = _mm256_add_pd(a, b);
    __m128d pair = _mm_add_pd(_mm256_castpd256_pd128(sum), _mm256_extractf128_pd(sum, 1));
    return _mm_cvtsd_f64(_mm_add_sd(pair, _mm_unpackhi_pd(pair, pair)));
}

#else

typedef struct {
    double a, b, c, d;
} quad;

MS_INLINE quad quad_of(double a, double b, double c, double d) { return (quad){a, b, c, d}; }
MS_INLINE quad quad_load(const double *p) { return quad_of(p[0], p[1], p[2], p[3]); }
MS_INLINE quad quad_load_floats(const float *p) { return quad_of(p[0], p[1], p[2], p[3]); }
MS_INLINE quad quad_of_floats(float a, float b, float c, float d) { return quad_of(a, b, c, d); }
MS_INLINE void quad_store(double *p, quad q) { p[0] = q.a, p[1] = q.b, p[2] = q.c, p[3] = q.d; }

MS_INLINE quad quad_multiply_add(quad x, quad y, quad z) {
    return quad_of(x.a * y.a + z.a, x.b * y.b + z.b, x.c * y.c + z.c, x.d * y.d + z.d);
}

MS_INLINE quad quad_multiply(quad x, quad y) {
    return quad_of(x.a * y.a, x.b * y.b, x.c * y.c, x.d * y.d);
}

MS_INLINE void quad_store_floats(float *p, quad q) {
    p[0] = (float)q.a, p[1] = (float)q.b, p[2] = (float)q.c, p[3] = (float)q.d;
}

MS_INLINE quad quad_keep_floats(float *p, float a, float b, float c, float d) {
    p[0] = a, p[1] = b, p[2] = c, p[3] = d;
    return quad_of(a, b, c, d);
}

MS_INLINE void quad_scatter_sums(double *out, const int64_t *places, const double *old, quad q) {
    out[places[0]] = old[0] + q.a, out[places[1]] = old[1] + q.b;
    out[places[2]] = old[2] + q.c, out[places[3]] = old[3] + q.d;
}

MS_INLINE void quad_scatter_float_sums(float *out, const int64_t *places, const float *old, quad q) {
    out[places[0]] = old[0] + (float)q.a, out[places[1]] = old[1] + (float)q.b;
    out[places[2]] = old[2] + (float)q.c, out[places[3]] = old[3] + (float)q.d;
}

MS_INLINE quad quad_add_where(quad test, quad terms, quad sums) {
    return quad_of(sums.a + (test.a != 0 ? terms.a : 0), sums.b + (test.b != 0 ? terms.b : 0),
                   sums.c + (test.c != 0 ? terms.c : 0), sums.d + (test.d != 0 ? terms.d : 0));
}

MS_INLINE quad quad_add(quad x, quad y) { return quad_of(x.a + y.a, x.b + y.b, x.c + y.c, x.d + y.d); }
MS_INLINE quad quad_subtract(quad x, quad y) { return quad_of(x.a - y.a, x.b - y.b, x.c - y.c, x.d - y.d); }
MS_INLINE quad quad_divide(quad x, quad y) { return quad_of(x.a / y.a, x.b / y.b, x.c / y.c, x.d / y.d); }

MS_INLINE quad quad_if_greater(quad x, quad y, quad yes, quad no) {
    return quad_of(x.a > y.a ? yes.a : no.a, x.b > y.b ? yes.b : no.b, x.c > y.c ? yes.c : no.c,
                   x.d > y.d ? yes.d : no.d);
}

MS_INLINE quad quad_max(quad x, quad y) { return quad_if_greater(x, y, x, y); }

MS_INLINE quad quad_soft_threshold(quad q, double by) {
    return quad_of(soft_threshold(q.a, by), soft_threshold(q.b, by),
                   soft_threshold(q.c, by), soft_threshold(q.d, by));
}

MS_INLINE double quad_total(quad x, quad y) {
    return ((x.a + y.a) + (x.c + y.c)) + ((x.b + y.b) + (x.d + y.d));
}

#endif
#endif
