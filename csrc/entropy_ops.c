/* The entropy's operations. This file is built once for each instruction set.
 * A sum is kept in four lanes, since a compiler may not reorder it. */
#include <math.h>

#include "compiler.h"
#include "entropy.h"

#define EACH_ENTRY                                       \
    for (ptrdiff_t first = 0; first < size; first += 4) \
        for (ptrdiff_t lane = 0, k = first; lane < 4; lane++, k++)

/* Below this an exponential counts as zero, which keeps slow subnormal numbers out. */
#define LEAST_EXPONENT (-200)
#define MAX_STEPS 50

#ifdef MS_AVX2
#include <immintrin.h>
#define TABLE ms_entropy_ops_avx2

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
#define TABLE ms_entropy_ops_portable

static void exponentials(const double *exponents, double *result, ptrdiff_t size) {
    for (ptrdiff_t k = 0; k < size; k++)
        result[k] = exponents[k] < LEAST_EXPONENT ? 0 : exp(exponents[k]);
}
#endif

MS_INLINE double total(const double *lanes) { return (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]); }

MS_INLINE double greatest(const double *values, ptrdiff_t size) {
    double most[4] = {MS_NO_CLASS, MS_NO_CLASS, MS_NO_CLASS, MS_NO_CLASS};
    EACH_ENTRY most[lane] = values[k] > most[lane] ? values[k] : most[lane];
    const double left = most[0] > most[1] ? most[0] : most[1];
    const double right = most[2] > most[3] ? most[2] : most[3];
    return left > right ? left : right;
}

/* Returns the sum that `p` had. */
MS_INLINE double normalise(double *p, ptrdiff_t size) {
    double sums[4] = {0};
    EACH_ENTRY sums[lane] += p[k];
    const double factor = 1 / total(sums);
    EACH_ENTRY p[k] *= factor;
    return total(sums);
}

static double softmax(const double *restrict scores, double *restrict p, ptrdiff_t size) {
    const double top = greatest(scores, size);
    EACH_ENTRY p[k] = scores[k] - top;
    exponentials(p, p, size);
    return top + log(normalise(p, size));
}

/* The triangular discrimination, which agrees with it to second order and needs no logarithm. */
static double divergence(const double *p, const double *old, ptrdiff_t size) {
    double sums[4] = {0};
    EACH_ENTRY sums[lane] += (p[k] - old[k]) * (p[k] - old[k]) / (p[k] + fabs(old[k]) + 1e-100);
    return total(sums);
}

/* Newton's method in log p, on the conditions
 *
 *     residual_k = scores_k - log p_k - q (p_k - old_k) = multiplier,    sum_k p_k = 1.
 *
 * Each is concave in log p_k, so a step down never overshoots. A step up may, and is cut short
 * where q p_k alone would meet the condition. */
static void step(const double *restrict scores, double logsumexp, const double *restrict old, double q,
                 double accuracy, double *restrict p, double *restrict work, ptrdiff_t size) {
    double *restrict logs = work, *restrict moves = work + size, *restrict damping = work + 2 * size;
    EACH_ENTRY logs[k] = scores[k] - logsumexp;
    EACH_ENTRY moves[k] = q * (old[k] - 2 * p[k]);
    /* Where the quadratic term holds a probability up, the old one is the nearer guess. */
    if (greatest(moves, size) > 1)
        for (ptrdiff_t k = 0; k < size; k++)
            if (moves[k] > 1) logs[k] = log(p[k] = old[k]);

    for (int count = 0; count < MAX_STEPS; count++) {
        double slopes[4] = {0}, sums[4] = {0}, errors[4] = {0}, distances[4] = {0};
        EACH_ENTRY {
            damping[k] = 1 / (1 + q * p[k]);
            moves[k] = ((scores[k] - logsumexp) - logs[k]) - q * (p[k] - old[k]);
        }
        EACH_ENTRY slopes[lane] += p[k] * damping[k];
        EACH_ENTRY sums[lane] += p[k] + p[k] * damping[k] * moves[k];
        const double multiplier = (total(sums) - 1) / total(slopes);
        EACH_ENTRY moves[k] = (moves[k] - multiplier) * damping[k];
        if (greatest(moves, size) > 1)
            for (ptrdiff_t k = 0; k < size; k++)
                if (moves[k] > 1 && logs[k] + moves[k] > -log1p(q) - 1) {
                    const double most = p[k] + moves[k] / (damping[k] * q);
                    moves[k] = fmin(moves[k], log(fmin(most, 1)) - logs[k]);
                }
        EACH_ENTRY logs[k] += moves[k];
        exponentials(logs, p, size);
        EACH_ENTRY errors[lane] += p[k] * moves[k] * moves[k];
        EACH_ENTRY distances[lane] += fabs(p[k] - old[k]);
        if (!(total(errors) / 2 > accuracy * total(distances) + 1e-28)) break;
    }
    normalise(p, size);
}

const ms_entropy_ops TABLE = {softmax, divergence, step};
