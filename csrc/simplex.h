/* Mirror steps on the simplex: under the entropy, and Euclidean.
 *
 * Every array has `size` numbers, a multiple of four. Spare scores are MS_NO_CLASS, and get no
 * probability. No proof depends on this file's exponential. */
#ifndef MS_SIMPLEX_H
#define MS_SIMPLEX_H

#include <stddef.h>

#define MS_NO_CLASS (-1e300)

typedef struct {
    double (*greatest)(const double *values, ptrdiff_t size);
    double (*dot)(const double *left, const double *right, ptrdiff_t size);
    /* p = softmax(scores). Returns logsumexp(scores). */
    double (*softmax)(const double *scores, double *p, ptrdiff_t size);
    /* About the Kullback-Leibler divergence between two points that are near each other. */
    double (*divergence)(const double *p, const double *old, ptrdiff_t size);
    /* Maximise  entropy(p) + <scores, p> - q |p - old|^2 / 2,  from what `softmax` has left.
     * The error is at most about `accuracy` times the move. `work` has room for three arrays. */
    void (*entropic_step)(const double *scores, double logsumexp, const double *old, double q,
                          double accuracy, double *p, double *work, ptrdiff_t size);
    /* Maximise  <scores, p> - q |p - old|^2 / 2,  given the greatest of the scores. */
    void (*euclidean_step)(const double *scores, double top, const double *old, double q, double *p,
                           ptrdiff_t size);
    /* Undo each move from `old` that is below `part` of the greatest or below `least`, unless it ends
     * at zero. Then set `p[y]` to zero, and return the sum of the others. */
    double (*keep_large_moves)(double *p, const double *old, ptrdiff_t y, double part, double least,
                               ptrdiff_t size);
} ms_simplex_ops;

/* Pass a true `avx2` only if ms_cpu_has_avx2(). */
const ms_simplex_ops *ms_select_simplex_ops(int avx2);

#endif
