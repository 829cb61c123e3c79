/* A compiled oracle for mirrorstep.minimize: the mean over rows of (<a_i, x> - b_i)^2 / 2. */
#include <stdint.h>

typedef struct {
    const double *A; /* n_rows rows, one after the other */
    const double *b;
    int64_t n_rows;
} least_squares_data;

int least_squares(const double *x, int64_t size, double *gradient, int64_t start, int64_t stop,
                  uint64_t random, void *user_data) {
    const least_squares_data *data = user_data;
    int64_t i = (int64_t)(random % (uint64_t)data->n_rows), j;
    const double *a = data->A + i * size;

    double sums[4] = {-data->b[i], 0, 0, 0}; /* four, so that the additions overlap */
    for (j = 0; j + 4 <= size; j += 4)
        for (int k = 0; k < 4; k++) sums[k] += a[j + k] * x[j + k];
    for (; j < size; j++) sums[0] += a[j] * x[j];
    double residual = (sums[0] + sums[1]) + (sums[2] + sums[3]);

    for (j = start; j < stop; j++) gradient[j - start] = residual * a[j];
    return 0; /* anything else stops the run with an error */
}
