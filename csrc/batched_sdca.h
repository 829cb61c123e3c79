/* The step of `sdca_step.pxd` on one row, for several classifiers at once and in single precision.
 * No proof depends on it. */
#ifndef MS_BATCHED_SDCA_H
#define MS_BATCHED_SDCA_H

#include "multivector.h"

/* What the outputs have in common. The loss is margin-based, and described as in `loss.pxd`. */
typedef struct {
    float upper, smoothing, centre_norm;
    int logistic;
    int width; /* the outputs, with the spare ones that fill their last pack */
} ms_batch;

typedef struct {
    float C, squared_norm, along_centre;
    uint32_t labels; /* bit k is set if output k has the target 1 */
} ms_batch_row;

/* Each output's numbers. */
typedef struct {
    float multiplier[MS_MAX_OUTPUTS], rho[MS_MAX_OUTPUTS];
    float dual_sum[MS_MAX_OUTPUTS], along_centre[MS_MAX_OUTPUTS];
    /* A row may miss this many sweeps for each unit of its KKT margin. */
    float patience[MS_MAX_OUTPUTS];
    float priority[MS_MAX_OUTPUTS];
    /* Sums over the sweep so far. The last estimates the objective over l2, from the dual side. */
    float gap[MS_MAX_OUTPUTS], squared_violation[MS_MAX_OUTPUTS], n_moved[MS_MAX_OUTPUTS];
    float objective[MS_MAX_OUTPUTS];
} ms_batch_state;

typedef struct {
    int32_t wait; /* the sweeps that all the outputs would let the row miss */
    float move;   /* the sum of the sizes of its changes, times the outputs' priorities */
} ms_batch_visit;

typedef struct {
    /* Move the row's dual variables `u`, given its `products` with the thresholded v. Set `changes`
     * to the multiples of the row to add to v, and `margins` to the KKT margins before the step. */
    ms_batch_visit (*step)(const ms_batch *batch, ms_batch_state *state, const ms_batch_row *row,
                           const double *products, float fraction, float *u, double *changes,
                           float *margins);
} ms_batch_ops;

/* Pass a true `avx2` only if ms_cpu_has_avx2(). */
const ms_batch_ops *ms_select_batch_ops(int avx2);

#endif
