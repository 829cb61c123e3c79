/* The passes over a row that make up a step of FTRL-Proximal. `ftrl.pyx` has the formulas. */
#ifndef MS_FTRL_H
#define MS_FTRL_H

#include "row.h"

/* Several outputs are padded to a multiple of this, and so is the list of a row's entries. */
enum { MS_LANES = 4 };

/* The head of a row of the table. `width` numbers follow it for each of the parts below. */
typedef struct {
    double visits;  /* n */
    double squares; /* Q */
    int64_t place;  /* from 1, among the centred columns or in the current row; otherwise 0 */
    uint64_t batch; /* the last for which it was saved in the journal */
} ms_feature;

/* H, z, the average weight, and after a warm start the first weight. */
enum { MS_METRIC, MS_SUM, MS_AVERAGE, MS_FIRST };

/* The doubles in an `ms_feature`, and in a cache line, which is the stride for one output. */
enum { MS_HEAD = 4, MS_LINE = 8 };

/* What `gather` may find among the columns that are not centred. */
enum { MS_FREQUENT = 1, MS_SURPRISING = 2 };

typedef struct {
    double *table; /* starts on a cache line; its last row is a spare, to which padding points */
    ptrdiff_t stride, width, n_features;
    const double *factors; /* of the penalty, for each row of the table; or NULL */
    double l1, l2, prior_visits, average_power, surprise;

    /* The journal: `n_saved` columns, and their rows of the table as they were before `batch`. */
    uint64_t batch;
    int64_t *saved;
    double *copies; /* starts on a cache line */
    ptrdiff_t n_saved;

    /* The current row, with the centred columns first. `shifts` are the moves of their centres,
       and zero for the other columns. Each has room for the padding. */
    int64_t *columns;
    double *values, *shifts;
    ptrdiff_t length, n_centred;

    /* The current step. */
    double steps;     /* T, before it */
    double inflation; /* a feature's visits count this many times */
    /* For each output. `score` reads the first, and sets the rest. */
    double *stiffness;       /* H over the feature's mean square and the root of its visits */
    double *scores;          /* <w, x> */
    double *damping;         /* how far the weights will move the score for each unit of u */
    double *shifted;         /* <w, shifts> */
    double *shifted_average; /* the same for the average weights */
} ms_ftrl;

typedef struct {
    /* Add the row's non-zeros to the list, with repeats summed, and save them in the journal.
       Returns MS_FREQUENT if one has had over `many_visits`, plus MS_SURPRISING if one's square
       is over `surprise` times Q. */
    int (*gather)(ms_ftrl *state, const ms_row *row, int storage, int unordered,
                  double many_visits);
    /* Update the listed features' statistics, metric and averages, and fetch those of `upcoming`,
       which is sparse or empty. Returns the sum of x_j^2 n_j / Q_j. */
    double (*score)(ms_ftrl *state, const ms_row *upcoming, int storage);
    /* z += u x for each output. Returns whether those sums are finite. */
    int (*move)(ms_ftrl *state, const double *u);
} ms_ftrl_ops;

/* Pass a true `avx2` only if ms_cpu_has_avx2(). */
const ms_ftrl_ops *ms_select_ftrl_ops(int avx2);

/* A divisor below this counts as infinite, lest a weight overflow. */
#define MS_LEAST_DIVISOR 1e-280

#endif
