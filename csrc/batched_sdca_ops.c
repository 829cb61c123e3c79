/* This file is built once for each instruction set. Its loops over the outputs have no branches and
 * no calls, so that a compiler can vectorise them. */
#include <math.h>
#include <string.h>

#include "batched_sdca.h"

#ifdef MS_AVX2
#define TABLE ms_batch_ops_avx2
#else
#define TABLE ms_batch_ops_portable
#endif

#define EACH_OUTPUT for (int k = 0; k < width; k++)

enum { MOST_MISSED = 100, MAX_NEWTON_STEPS = 40 };

/* Keeping the logistic loss's dual variables above this keeps slow subnormal numbers out. */
#define LEAST_PROBABILITY 1e-12f
#define LEAST_LOG_ODDS (-27.f)
/* Newton's method ends once every output's step is below this, as in `loss.pxd`. */
#define LAST_STEP 0.25f

#define EIGHT_BITS(k) \
    1u << k, 2u << k, 4u << k, 8u << k, 16u << k, 32u << k, 64u << k, 128u << k
static const uint32_t BITS[MS_MAX_OUTPUTS] = {EIGHT_BITS(0), EIGHT_BITS(8), EIGHT_BITS(16),
                                              EIGHT_BITS(24)};

MS_INLINE int32_t bits_of(float x) {
    int32_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

MS_INLINE float from_bits(int32_t bits) {
    float x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* A compiler would turn `condition ? a : b` into branches, to spare the arithmetic of one side. */
MS_INLINE float choose(int condition, float a, float b) {
    return from_bits((bits_of(a) & -condition) | (bits_of(b) & ~-condition));
}

MS_INLINE float lesser(float a, float b) { return choose(a < b, a, b); }
MS_INLINE float greater(float a, float b) { return choose(a > b, a, b); }
MS_INLINE float clip(float x, float low, float high) { return lesser(greater(x, low), high); }

/* exp(x) = 2^n exp(r) with |r| <= log(2) / 2, for LEAST_LOG_ODDS <= x <= 0. */
MS_INLINE float exponential(float x) {
    const int32_t n = (int32_t)(x * 1.44269504f - 0.5f);
    const float r = x - (float)n * 0.693147181f;
    const float series = 1 + r * (1 + r * (1.f / 2 + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120)))));
    return series * from_bits((n + 127) << 23);
}

/* log(x) = n log(2) + 2 artanh((m - 1) / (m + 1)), for a normal x = 2^n m with m near 1. */
MS_INLINE float logarithm(float x) {
    const int32_t n = ((bits_of(x) + (bits_of(1) - bits_of(0.707106781f))) >> 23) - 127;
    const float m = from_bits(bits_of(x) - n * (1 << 23)), s = (m - 1) / (m + 1), s2 = s * s;
    return (float)n * 0.693147181f + s * (2 + s2 * (2.f / 3 + s2 * (2.f / 5)));
}

/* For t <= 0. */
MS_INLINE float sigmoid(float t) {
    const float odds = exponential(greater(t, LEAST_LOG_ODDS));
    return odds / (1 + odds);
}

/* One row, as each output sees it. Scores and dual variables are multiplied by the targets. */
typedef struct {
    float signs[MS_MAX_OUTPUTS], scores[MS_MAX_OUTPUTS], q[MS_MAX_OUTPUTS];
    float old[MS_MAX_OUTPUTS], new[MS_MAX_OUTPUTS];
    float gaps[MS_MAX_OUTPUTS], dual_losses[MS_MAX_OUTPUTS];
} view;

MS_INLINE void prox_quadratic(const ms_batch *batch, view *restrict row, float *restrict margins,
                              int width) {
    const float upper = batch->upper, smoothing = batch->smoothing;
    const float curvature = smoothing > 0 ? 1 / smoothing : 1e20f;
    EACH_OUTPUT {
        const float a = row->old[k], beyond = 1 - row->scores[k], slope = beyond - smoothing * a;
        const float best = clip(beyond * curvature, 0, upper);
        const float moved = clip(a + slope / (smoothing + row->q[k]), 0, upper);
        margins[k] = choose(a == 0, -slope, choose(a == upper, slope, -fabsf(slope)));
        row->gaps[k] = (best - a) * (beyond - smoothing / 2 * (best + a));
        row->dual_losses[k] = moved * (1 - smoothing / 2 * moved);
        row->new[k] = moved;
    }
}

/* The answer is sigmoid(t) at the root of  t + score + q (sigmoid(t) - old),  mirrored so that the
 * root is negative. */
MS_INLINE void prox_entropy(view *restrict row, float *restrict margins, int width) {
    float t[MS_MAX_OUTPUTS], p[MS_MAX_OUTPUTS], constants[MS_MAX_OUTPUTS];
    int mirrored[MS_MAX_OUTPUTS];
    EACH_OUTPUT {
        mirrored[k] = row->scores[k] + row->q[k] * (0.5f - row->old[k]) < 0;
        const float score = choose(mirrored[k], -row->scores[k], row->scores[k]);
        const float a = choose(mirrored[k], 1 - row->old[k], row->old[k]);
        const float inside = clip(a, LEAST_PROBABILITY, 1 - 1e-7f), tail = sigmoid(-fabsf(score));
        const float best = choose(score < 0, 1 - tail, tail), log_odds = logarithm(inside / (1 - inside));
        row->gaps[k] = (log_odds + score) * (inside - best) / 2;
        constants[k] = score - row->q[k] * a;
        t[k] = clip(choose(a > 0, log_odds, -score), LEAST_LOG_ODDS, 0);
        p[k] = lesser(choose(a > 0, inside, best), 0.5f);
        margins[k] = 0;
    }
    for (int steps = 0, far = 1; far && steps < MAX_NEWTON_STEPS; steps++) {
        far = 0;
        EACH_OUTPUT {
            const float q = row->q[k], error = t[k] + constants[k] + q * p[k];
            const float next = clip(t[k] - error / (1 + q * p[k] * (1 - p[k])), LEAST_LOG_ODDS, 0);
            far |= fabsf(next - t[k]) >= LAST_STEP;
            p[k] = sigmoid(t[k] = next);
        }
    }
    EACH_OUTPUT {
        row->dual_losses[k] = p[k] * (1 + p[k] * (0.5f + p[k] * 0.55f) - t[k]); /* about the entropy */
        row->new[k] = choose(mirrored[k], 1 - p[k], p[k]);
    }
}

MS_INLINE ms_batch_visit step_all(const ms_batch *batch, ms_batch_state *restrict state, ms_batch_row given,
                                  const double *restrict products, float fraction, float *restrict u,
                                  double *restrict changes, float *restrict margins, int width) {
    const float inflation = 1 / fraction, offset = batch->centre_norm - given.along_centre;
    int missed = MOST_MISSED;
    float moves[MS_MAX_OUTPUTS];
    view row;
    EACH_OUTPUT {
        const float centring = state->dual_sum[k] * (offset + state->rho[k]) - state->along_centre[k];
        const float score = ((float)products[k] + centring) * inflation + state->multiplier[k];
        row.signs[k] = choose((given.labels & BITS[k]) != 0, 1, -1);
        row.scores[k] = row.signs[k] * score;
        row.old[k] = row.signs[k] * u[k];
        row.q[k] = given.C * inflation * (given.squared_norm + state->rho[k]);
    }
    if (batch->logistic) prox_entropy(&row, margins, width);
    else prox_quadratic(batch, &row, margins, width);
    EACH_OUTPUT {
        const float change = given.C * row.signs[k] * (row.new[k] - row.old[k]);
        const float violation = lesser(margins[k], 0);
        /* A row that the objective's estimate needs is never left out. */
        const float margin_after = row.scores[k] - row.q[k] * row.old[k] - 1;
        const float wait = choose(row.new[k] == 0, margin_after * state->patience[k], 0);
        const int own = (int)clip(wait, 0, MOST_MISSED);
        missed = own < missed ? own : missed;
        u[k] = row.signs[k] * row.new[k];
        changes[k] = change;
        moves[k] = fabsf(change) * state->priority[k];
        state->dual_sum[k] += change;
        state->along_centre[k] += change * given.along_centre;
        state->gap[k] += given.C * row.gaps[k];
        state->squared_violation[k] += violation * violation;
        state->n_moved[k] += choose(margins[k] <= 0, 1, 0);
        state->objective[k] += given.C * (row.dual_losses[k] - row.new[k] * row.scores[k] / 2);
    }
    for (int first = 8; first < width; first += 8)
        for (int k = 0; k < 8; k++) moves[k] += moves[first + k];
    for (int k = 0; k < 4; k++) moves[k] += moves[4 + k];
    return (ms_batch_visit){missed, (moves[0] + moves[1]) + (moves[2] + moves[3])};
}

static ms_batch_visit step(const ms_batch *batch, ms_batch_state *state, const ms_batch_row *row,
                           const double *products, float fraction, float *u, double *changes,
                           float *margins) {
#define CASE(width) \
    case width: return step_all(batch, state, *row, products, fraction, u, changes, margins, width);
    switch (batch->width) { CASE(8) CASE(16) CASE(24) CASE(32) }
#undef CASE
    return (ms_batch_visit){0, 0};
}

const ms_batch_ops TABLE = {step};
