/* A block oracle that reads only its block: |x - c|^2 / 2, with c one random number a step. */
#include <stdint.h>

int separable(const double *x, int64_t size, double *gradient, int64_t start, int64_t stop,
              uint64_t random, void *user_data) {
    double centre = (double)(random >> 11) / 9007199254740992.0;
    for (int64_t j = start; j < stop; j++) gradient[j - start] = x[j] - centre;
    return 0;
}
