/* Steps on the simplex under the entropy.
 *
 * Every array has `size` numbers, a multiple of four. Spare scores are MS_NO_CLASS, and get no
 * probability. No proof depends on this file's exponential. */
#ifndef MS_ENTROPY_H
#define MS_ENTROPY_H

#include <stddef.h>

#define MS_NO_CLASS (-1e300)

typedef struct {
    /* p = softmax(scores). Returns logsumexp(scores). */
    double (*softmax)(const double *scores, double *p, ptrdiff_t size);
    /* About the Kullback-Leibler divergence between two points that are near each other. */
    double (*divergence)(const double *p, const double *old, ptrdiff_t size);
    /* Maximise  entropy(p) + <scores, p> - q |p - old|^2 / 2,  from what `softmax` has left.
     * The error is at most about `accuracy` times the move. `work` has room for three arrays. */
    void (*step)(const double *scores, double logsumexp, const double *old, double q, double accuracy,
                 double *p, double *work, ptrdiff_t size);
} ms_entropy_ops;

/* Pass a true `avx2` only if ms_cpu_has_avx2(). */
const ms_entropy_ops *ms_select_entropy_ops(int avx2);

#endif
