/* The operations on the simplex. This file is built once for each instruction set. */
#include <math.h>

#include "quad.h"
#include "simplex.h"

#define EACH_QUAD for (ptrdiff_t k = 0; k < size; k += 4)

/* Below this an exponential counts as zero, which keeps slow subnormal numbers out. */
#define LEAST_EXPONENT (-200)
#define MAX_STEPS 50

#ifdef MS_AVX2
#include <immintrin.h>
#define TABLE ms_simplex_ops_avx2

/* exp(x) = 2^n exp(r) with |r| <= log(2) / 2, where Taylor's series has full precision. */
static void exponentials(const double *exponents, double *result, ptrdiff_t size) {
    static const double taylor[] = {
        1. / 479001600, 1. / 39916800, 1. / 3628800, 1. / 362880, 1. / 40320, 1. / 5040, 1. / 720,
        1. / 120,       1. / 24,       1. / 6,       1. / 2,      1,          1};
    /* Adding this rounds to a whole number n, and leaves n + 1023 in the lowest bits. */
    const __m256d rounding = _mm256_set1_pd(0x1.8p52 + 1023), least = _mm256_set1_pd(LEAST_EXPONENT);
    for (ptrdiff_t k = 0; k < size; k += 4) {
        const __m256d given = _mm256_loadu_pd(exponents + k), x = _mm256_max_pd(least, given);
        const __m256d rounded = _mm256_fmadd_pd(x, _mm256_set1_pd(1.4426950408889634), rounding);
        const __m256d n = _mm256_sub_pd(rounded, rounding);
        /* log(2) in two parts */
        __m256d r = _mm256_fnmadd_pd(n, _mm256_set1_pd(0.6931471805599453), x);
        r = _mm256_fnmadd_pd(n, _mm256_set1_pd(2.3190468138462996e-17), r);
        __m256d series = _mm256_set1_pd(taylor[0]);
        for (int term = 1; term < 13; term++)
            series = _mm256_fmadd_pd(series, r, _mm256_set1_pd(taylor[term]));
        const __m256d power = _mm256_castsi256_pd(_mm256_slli_epi64(_mm256_castpd_si256(rounded), 52));
        const __m256d negligible = _mm256_cmp_pd(given, least, _CMP_LT_OQ);
        _mm256_storeu_pd(result + k, _mm256_andnot_pd(negligible, _mm256_mul_pd(series, power)));
    }
}
#else
#define TABLE ms_simplex_ops_portable

static void exponentials(const double *exponents, double *result, ptrdiff_t size) {
    for (ptrdiff_t k = 0; k < size; k++)
        result[k] = exponents[k] < LEAST_EXPONENT ? 0 : exp(exponents[k]);
}
#endif

MS_INLINE quad all(double value) { return quad_of(value, value, value, value); }
MS_INLINE double total(quad lanes) { return quad_total(lanes, all(0)); }
MS_INLINE quad distance(quad a, quad b) { return quad_max(quad_subtract(a, b), quad_subtract(b, a)); }

MS_INLINE double greatest_lane(quad lanes) {
    double each[4];
    quad_store(each, lanes);
    const double left = each[0] > each[1] ? each[0] : each[1];
    const double right = each[2] > each[3] ? each[2] : each[3];
    return left > right ? left : right;
}

static double greatest(const double *values, ptrdiff_t size) {
    quad most = all(MS_NO_CLASS);
    EACH_QUAD most = quad_max(quad_load(values + k), most);
    return greatest_lane(most);
}

static double dot(const double *left, const double *right, ptrdiff_t size) {
    quad sums = all(0);
    EACH_QUAD sums = quad_multiply_add(quad_load(left + k), quad_load(right + k), sums);
    return total(sums);
}

/* Returns the sum that `p` had. */
MS_INLINE double normalise(double *p, ptrdiff_t size) {
    quad sums = all(0);
    EACH_QUAD sums = quad_add(sums, quad_load(p + k));
    const quad factor = all(1 / total(sums));
    EACH_QUAD quad_store(p + k, quad_multiply(factor, quad_load(p + k)));
    return total(sums);
}

static double softmax(const double *scores, double *p, ptrdiff_t size) {
    const double top = greatest(scores, size);
    EACH_QUAD quad_store(p + k, quad_subtract(quad_load(scores + k), all(top)));
    exponentials(p, p, size);
    return top + log(normalise(p, size));
}

/* The triangular discrimination, which agrees with it to second order and needs no logarithm. */
static double divergence(const double *p, const double *old, ptrdiff_t size) {
    quad sums = all(0);
    EACH_QUAD {
        const quad now = quad_load(p + k), before = quad_load(old + k), move = quad_subtract(now, before);
        const quad both = quad_add(now, quad_max(before, all(1e-100)));
        sums = quad_multiply_add(move, quad_divide(move, both), sums);
    }
    return total(sums);
}

/* Newton's method in log p, on the conditions
 *
 *     residual_k = scores_k - log p_k - q (p_k - old_k) = multiplier,    sum_k p_k = 1.
 *
 * Each is concave in log p_k, so a step down never overshoots. A step up may, and is cut short
 * where q p_k alone would meet the condition. */
static void entropic_step(const double *scores, double logsumexp, const double *old, double q,
                          double accuracy, double *p, double *work, ptrdiff_t size) {
    double *logs = work, *moves = work + size, *damping = work + 2 * size;
    const double small = -log1p(q) - 1; /* below this logarithm, q p is of little account */
    quad most = all(0);
    EACH_QUAD {
        quad_store(logs + k, quad_subtract(quad_load(scores + k), all(logsumexp)));
        most = quad_max(quad_multiply_add(all(-2), quad_load(p + k), quad_load(old + k)), most);
    }
    /* Where the quadratic term holds a probability up, the old one is the nearer guess. */
    if (q * greatest_lane(most) > 1)
        for (ptrdiff_t k = 0; k < size; k++)
            if (q * (old[k] - 2 * p[k]) > 1) logs[k] = log(p[k] = old[k]);

    for (int count = 0; count < MAX_STEPS; count++) {
        quad slopes = all(0), sums = all(0), errors = all(0), distances = all(0);
        EACH_QUAD {
            const quad now = quad_load(p + k);
            const quad damped = quad_divide(all(1), quad_multiply_add(all(q), now, all(1)));
            const quad slope = quad_multiply(now, damped);
            quad residual = quad_subtract(quad_load(scores + k), all(logsumexp));
            residual = quad_subtract(residual, quad_load(logs + k));
            residual = quad_multiply_add(all(q), quad_subtract(quad_load(old + k), now), residual);
            quad_store(damping + k, damped);
            quad_store(moves + k, residual);
            slopes = quad_add(slopes, slope);
            sums = quad_add(sums, quad_multiply_add(slope, residual, now));
        }
        const quad multiplier = all((total(sums) - 1) / total(slopes));
        most = all(0);
        EACH_QUAD {
            const quad residual = quad_subtract(quad_load(moves + k), multiplier);
            const quad move = quad_multiply(residual, quad_load(damping + k));
            const quad moved = quad_add(quad_load(logs + k), move);
            quad_store(moves + k, move);
            quad_store(logs + k, moved);
            most = quad_max(quad_if_greater(move, all(1), quad_subtract(moved, all(small)), most), most);
        }
        if (greatest_lane(most) > 0)
            for (ptrdiff_t k = 0; k < size; k++)
                if (logs[k] > small && moves[k] > 1) {
                    const double limit = log(fmin(p[k] + moves[k] / (damping[k] * q), 1));
                    if (logs[k] > limit) moves[k] -= logs[k] - limit, logs[k] = limit;
                }
        exponentials(logs, p, size);
        EACH_QUAD {
            const quad now = quad_load(p + k), move = quad_load(moves + k);
            errors = quad_multiply_add(quad_multiply(now, move), move, errors);
            distances = quad_add(distances, distance(now, quad_load(old + k)));
        }
        if (!(total(errors) / 2 > accuracy * total(distances) + 1e-28)) break;
    }
    normalise(p, size);
}

/* Return the threshold at which the entries of `p` whose key is above `bound` would sum to 1. */
MS_INLINE double threshold_of(const double *p, const double *keys, double bound, double *count,
                              ptrdiff_t size) {
    quad sums = all(0), counts = all(0);
    EACH_QUAD {
        const quad key = quad_load(keys + k);
        sums = quad_add(sums, quad_if_greater(key, all(bound), quad_load(p + k), all(0)));
        counts = quad_add(counts, quad_if_greater(key, all(bound), all(1), all(0)));
    }
    *count = total(counts);
    return (total(sums) - 1) / *count;
}

/* The projection takes a threshold off each entry. Any set of entries gives a lower bound on that,
 * and those above the bound give a better one (Michelot's method). The old support is a good start. */
static void euclidean_step(const double *scores, double top, const double *old, double q, double *p,
                           ptrdiff_t size) {
    const quad inverse = all(1 / (q > 1e-200 ? q : 1e-200));
    EACH_QUAD {
        const quad slope = quad_subtract(quad_load(scores + k), all(top));
        quad_store(p + k, quad_multiply_add(slope, inverse, quad_load(old + k)));
    }
    double count, before, threshold = fmax(threshold_of(p, old, 0, &count, size), greatest(p, size) - 1);
    count = INFINITY;
    do {
        before = count;
        threshold = threshold_of(p, p, threshold, &count, size);
    } while (count < before);
    EACH_QUAD quad_store(p + k, quad_max(quad_subtract(quad_load(p + k), all(threshold)), all(0)));
}

static double keep_large_moves(double *p, const double *old, ptrdiff_t y, double part, double least,
                               ptrdiff_t size) {
    quad most = all(0), sums = all(0);
    EACH_QUAD most = quad_max(distance(quad_load(p + k), quad_load(old + k)), most);
    const quad limit = quad_max(all(part * greatest_lane(most)), all(least));
    p[y] = 0;
    EACH_QUAD {
        const quad moved = quad_load(p + k), before = quad_load(old + k);
        const quad small = quad_if_greater(moved, all(0), before, moved);
        const quad kept = quad_if_greater(distance(moved, before), limit, moved, small);
        quad_store(p + k, kept);
        sums = quad_add(sums, kept);
    }
    return total(sums);
}

const ms_simplex_ops TABLE = {greatest,      dot,            softmax,         divergence,
                              entropic_step, euclidean_step, keep_large_moves};
