/* The passes of FTRL-Proximal. This file is built once for each instruction set.

   The four lanes of a quad hold four features if there is one output, and otherwise four outputs.
*/
#include <math.h>
#include <string.h>

#include "ftrl.h"
#include "quad.h"

/* The most cache lines of an upcoming feature to fetch. The processor follows on from those. */
enum { MOST_LINES = 8 };

MS_INLINE quad four(double value) { return quad_of(value, value, value, value); }

#ifdef MS_AVX2
#define TABLE ms_ftrl_ops_avx2

MS_INLINE quad plus(quad a, quad b) { return _mm256_add_pd(a, b); }
MS_INLINE quad minus(quad a, quad b) { return _mm256_sub_pd(a, b); }
MS_INLINE quad over(quad a, quad b) { return _mm256_div_pd(a, b); }
MS_INLINE quad root(quad a) { return _mm256_sqrt_pd(a); }

MS_INLINE quad clipped(quad a, quad size) {
    return _mm256_max_pd(_mm256_min_pd(a, size), minus(four(0), size));
}

/* a > b ? yes : no */
MS_INLINE quad if_greater(quad a, quad b, quad yes, quad no) {
    return _mm256_blendv_pd(no, yes, _mm256_cmp_pd(a, b, _CMP_GT_OQ));
}

MS_INLINE quad zero_unless_greater(quad a, quad b, quad yes) {
    return _mm256_and_pd(yes, _mm256_cmp_pd(a, b, _CMP_GT_OQ));
}

/* The numbers at `offset` and the next, in each of four rows. */
MS_INLINE void load_pairs(double *const rows[4], int offset, quad *first, quad *second) {
    quad even = _mm256_loadu2_m128d(rows[2] + offset, rows[0] + offset);
    quad odd = _mm256_loadu2_m128d(rows[3] + offset, rows[1] + offset);
    *first = _mm256_unpacklo_pd(even, odd), *second = _mm256_unpackhi_pd(even, odd);
}

MS_INLINE void store_pairs(double *const rows[4], int offset, quad first, quad second) {
    _mm256_storeu2_m128d(rows[2] + offset, rows[0] + offset, _mm256_unpacklo_pd(first, second));
    _mm256_storeu2_m128d(rows[3] + offset, rows[1] + offset, _mm256_unpackhi_pd(first, second));
}

/* A journal is seldom read, so it bypasses the cache. */
MS_INLINE void archive(double *copy, const double *row, ptrdiff_t size) {
    for (ptrdiff_t k = 0; k < size; k += 4) _mm256_stream_pd(copy + k, quad_load(row + k));
}

#else
#define TABLE ms_ftrl_ops_portable

MS_INLINE quad plus(quad x, quad y) { return quad_of(x.a + y.a, x.b + y.b, x.c + y.c, x.d + y.d); }
MS_INLINE quad minus(quad x, quad y) { return quad_of(x.a - y.a, x.b - y.b, x.c - y.c, x.d - y.d); }
MS_INLINE quad over(quad x, quad y) { return quad_of(x.a / y.a, x.b / y.b, x.c / y.c, x.d / y.d); }
MS_INLINE quad root(quad x) { return quad_of(sqrt(x.a), sqrt(x.b), sqrt(x.c), sqrt(x.d)); }

MS_INLINE double clip(double value, double size) {
    double capped = value < size ? value : size;
    return capped > -size ? capped : -size;
}

MS_INLINE quad clipped(quad x, quad size) {
    return quad_of(clip(x.a, size.a), clip(x.b, size.b), clip(x.c, size.c), clip(x.d, size.d));
}

MS_INLINE quad if_greater(quad x, quad y, quad yes, quad no) {
    return quad_of(x.a > y.a ? yes.a : no.a, x.b > y.b ? yes.b : no.b, x.c > y.c ? yes.c : no.c,
                   x.d > y.d ? yes.d : no.d);
}

MS_INLINE quad zero_unless_greater(quad x, quad y, quad yes) {
    return if_greater(x, y, yes, four(0));
}

MS_INLINE void load_pairs(double *const rows[4], int offset, quad *first, quad *second) {
    const double *a = rows[0] + offset, *b = rows[1] + offset;
    const double *c = rows[2] + offset, *d = rows[3] + offset;
    *first = quad_of(a[0], b[0], c[0], d[0]), *second = quad_of(a[1], b[1], c[1], d[1]);
}

MS_INLINE void store_pairs(double *const rows[4], int offset, quad first, quad second) {
    double *a = rows[0] + offset, *b = rows[1] + offset;
    double *c = rows[2] + offset, *d = rows[3] + offset;
    a[0] = first.a, b[0] = first.b, c[0] = first.c, d[0] = first.d;
    a[1] = second.a, b[1] = second.b, c[1] = second.c, d[1] = second.d;
}

MS_INLINE void archive(double *copy, const double *row, ptrdiff_t size) {
    memcpy(copy, row, size * sizeof *row);
}

#endif

MS_INLINE quad times(quad a, quad b) { return quad_multiply(a, b); }

MS_INLINE quad reciprocal(quad a) {
    return zero_unless_greater(a, four(MS_LEAST_DIVISOR), over(four(1), a));
}

MS_INLINE ms_feature *feature_of(double *table, ptrdiff_t stride, int64_t column) {
    return (ms_feature *)(table + column * stride);
}

/* ---- gather ---- */

MS_INLINE void find_rows(const ms_ftrl *state, ptrdiff_t stride, ptrdiff_t place, double *rows[4]) {
    for (int lane = 0; lane < 4; lane++)
        rows[lane] = state->table + state->columns[place + lane] * stride;
}

/* Fill the list's last quad with zeros, in the table's spare row. */
MS_INLINE void pad(const ms_ftrl *state) {
    for (ptrdiff_t place = state->length; place < state->length + MS_LANES; place++)
        state->columns[place] = state->n_features, state->values[place] = 0;
}

/* Returns the list's new length. */
MS_INLINE ptrdiff_t list_entries(const ms_ftrl *state, const ms_row row, const int storage,
                                 const int unordered, const ptrdiff_t stride) {
    double *values = state->values;
    int64_t *columns = state->columns;
    ptrdiff_t length = state->n_centred, kept = length;
    for (ptrdiff_t k = 0; k < row.length; k++) {
        const double value = ms_value(&row, k, storage);
        const int64_t column = ms_column(&row, k, storage);
        if (value == 0) continue;
        ms_feature *feature = feature_of(state->table, stride, column);
        if (feature->place) {
            values[feature->place - 1] += value;
            continue;
        }
        columns[length] = column, values[length++] = value;
        if (unordered) feature->place = length;
    }
    if (!unordered) return length;
    for (ptrdiff_t k = kept; k < length; k++) {
        feature_of(state->table, stride, columns[k])->place = 0;
        columns[kept] = columns[k], values[kept] = values[k];
        kept += values[k] != 0;
    }
    return kept;
}

/* Save those of the listed features that are new to the batch. Returns the journal's new length.

   Which are new is too hard to predict for a branch each, so they are first marked in a word. */
MS_INLINE ptrdiff_t save_listed(const ms_ftrl *state, const ptrdiff_t stride) {
    ptrdiff_t n_saved = state->n_saved;
    for (ptrdiff_t first = state->n_centred; first < state->length; first += 64) {
        const int64_t *columns = state->columns + first;
        uint64_t unsaved = 0;
        for (ptrdiff_t k = state->length - first < 64 ? state->length - first : 64; k--;) {
            const ms_feature *feature = feature_of(state->table, stride, columns[k]);
            unsaved = 2 * unsaved + (feature->batch < state->batch);
        }
        for (; unsaved; unsaved &= unsaved - 1) {
            const int64_t column = columns[ms_trailing_zeros(unsaved)];
            archive(state->copies + n_saved * stride, state->table + column * stride, stride);
            feature_of(state->table, stride, column)->batch = state->batch;
            state->saved[n_saved++] = column;
        }
    }
    return n_saved;
}

MS_INLINE int look_over(const ms_ftrl *state, const ptrdiff_t stride, double many_visits) {
    const quad zero = four(0), one = four(1);
    quad frequent = zero, surprising = zero, visits, squares;
    for (ptrdiff_t place = state->n_centred; place < state->length; place += 4) {
        const quad x = quad_load(state->values + place);
        double *rows[4];
        find_rows(state, stride, place, rows);
        load_pairs(rows, 0, &visits, &squares);
        const quad expected = times(four(state->surprise), squares);
        /* Padding has x = 0, and a first visit is no surprise. */
        frequent = quad_add_where(x, zero_unless_greater(visits, four(many_visits), one), frequent);
        surprising = plus(surprising, zero_unless_greater(times(x, x), expected, visits));
    }
    return (quad_total(frequent, zero) > 0) * MS_FREQUENT |
           (quad_total(surprising, zero) > 0) * MS_SURPRISING;
}

MS_INLINE int gather_as(ms_ftrl *given, const ms_row *row, const int storage, const int unordered,
                        const ptrdiff_t stride, double many_visits) {
    ms_ftrl state = *given;
    given->length = state.length = list_entries(&state, *row, storage, unordered, stride);
    pad(&state);
    const int found = look_over(&state, stride, many_visits);
    given->n_saved = save_listed(&state, stride);
    return found;
}

static int gather(ms_ftrl *state, const ms_row *row, int storage, int unordered,
                  double many_visits) {
    if (state->stride == MS_LINE && !unordered) {
        switch (storage) {
#define CASE(storage) \
    case storage: return gather_as(state, row, storage, 0, MS_LINE, many_visits);
            MS_FOR_EACH_STORAGE(CASE)
        }
    }
    return gather_as(state, row, storage, unordered, state->stride, many_visits);
}

/* ---- score ---- */

/* What a visit to a feature means for every output. */
typedef struct {
    quad x, shift;
    quad threshold, l2, next_l2; /* T l1, T l2 and (T + 1) l2 */
    quad mean_square, growth;    /* Q / n, and that times the root of the visits */
    quad share;                  /* of this visit in the average */
} visit;

/* The sums that `ms_ftrl` has for each output. */
typedef struct {
    quad score, damping, shifted, shifted_average;
} totals;

/* Count a visit to each of four listed features, and add to the row's `norm`. */
MS_INLINE visit count_visits(const ms_ftrl *state, ptrdiff_t place, double *const rows[4],
                             quad *norm) {
    const int64_t *columns = state->columns + place;
    const double *factors = state->factors;
    quad visits, squares, l1 = four(state->l1), l2 = four(state->l2);
    visit v;
    if (factors) {
        quad own = quad_of(factors[columns[0]], factors[columns[1]], factors[columns[2]],
                           factors[columns[3]]);
        l1 = times(l1, own), l2 = times(l2, own);
    }
    v.threshold = times(four(state->steps), l1);
    v.l2 = times(four(state->steps), l2), v.next_l2 = plus(v.l2, l2);
    v.x = quad_load(state->values + place), v.shift = quad_load(state->shifts + place);

    const quad square = times(v.x, v.x);
    load_pairs(rows, 0, &visits, &squares);
    visits = plus(visits, four(1)), squares = plus(squares, square);
    store_pairs(rows, 0, visits, squares);

    /* One division serves for Q / n and for the share. */
    const quad counted = times(visits, four(state->inflation));
    const quad span = plus(counted, four(state->average_power));
    const quad inverse = over(four(1), times(visits, span));
    v.mean_square = times(squares, times(inverse, span));
    v.share = times(four(state->average_power + 1), times(inverse, visits));
    v.growth = times(v.mean_square, root(plus(counted, four(state->prior_visits))));
    *norm = plus(*norm, zero_unless_greater(v.mean_square, four(0), over(square, v.mean_square)));
    return v;
}

/* Add four weights to the totals, take them into their averages, and change their metric. */
MS_INLINE void visit_weights(const visit *v, quad stiffness, const int centred, quad *metric,
                             quad *z, quad *average, totals *sums) {
    const quad held_back = clipped(*z, v->threshold);
    const quad w = times(minus(*z, held_back), reciprocal(plus(*metric, v->l2)));
    sums->score = quad_multiply_add(w, v->x, sums->score);
    if (centred) {
        sums->shifted = quad_multiply_add(w, v->shift, sums->shifted);
        sums->shifted_average = quad_multiply_add(*average, v->shift, sums->shifted_average);
    }
    *average = quad_multiply_add(v->share, minus(w, *average), *average);
    *metric = if_greater(v->mean_square, four(0), times(stiffness, v->growth), *metric);
    /* This adds (H' - H) w, without cancellation if H was far greater. */
    *z = quad_multiply_add(w, plus(*metric, v->l2), held_back);
    sums->damping = quad_multiply_add(times(v->x, v->x), reciprocal(plus(*metric, v->next_l2)),
                                      sums->damping);
}

/* Fetch the features of some of a sparse row's entries, while there is arithmetic to do. */
MS_INLINE void fetch(const ms_ftrl *state, ptrdiff_t stride, const ms_row *row, int storage,
                     ptrdiff_t start, ptrdiff_t stop) {
    for (ptrdiff_t k = start; k < stop; k++) {
        const double *feature = state->table + ms_column(row, k, storage) * stride;
        for (int line = 0; line < MOST_LINES && line * MS_LINE < stride; line++)
            ms_prefetch(feature + line * MS_LINE);
    }
}

MS_INLINE double score_one(const ms_ftrl *state, const ms_row *upcoming, const int storage) {
    const quad zero = four(0), stiffness = four(state->stiffness[0]);
    totals sums = {zero, zero, zero, zero};
    quad norm = zero, metric, z, average, first;
    ptrdiff_t fetched = 0;
    for (ptrdiff_t place = 0; place < state->length; place += 4) {
        double *rows[4];
        if (fetched + 4 <= upcoming->length) {
            fetch(state, MS_LINE, upcoming, storage, fetched, fetched + 4);
            fetched += 4;
        }
        find_rows(state, MS_LINE, place, rows);
        const visit v = count_visits(state, place, rows, &norm);
        load_pairs(rows, MS_HEAD + MS_METRIC, &metric, &z);
        load_pairs(rows, MS_HEAD + MS_AVERAGE, &average, &first);
        visit_weights(&v, stiffness, 1, &metric, &z, &average, &sums);
        store_pairs(rows, MS_HEAD + MS_METRIC, metric, z);
        store_pairs(rows, MS_HEAD + MS_AVERAGE, average, first);
    }
    fetch(state, MS_LINE, upcoming, storage, fetched, upcoming->length);
    state->scores[0] = quad_total(sums.score, zero);
    state->damping[0] = quad_total(sums.damping, zero);
    state->shifted[0] = quad_total(sums.shifted, zero);
    state->shifted_average[0] = quad_total(sums.shifted_average, zero);
    return quad_total(norm, zero);
}

MS_INLINE quad lane_of(quad all, int lane) {
    double lanes[4];
    quad_store(lanes, all);
    return four(lanes[lane]);
}

/* Visit all outputs of the feature in one lane. */
MS_INLINE void visit_outputs(const ms_ftrl *state, const visit *all, int lane, double *row,
                             const int centred) {
    const visit v = {
        lane_of(all->x, lane),      lane_of(all->shift, lane),   lane_of(all->threshold, lane),
        lane_of(all->l2, lane),     lane_of(all->next_l2, lane), lane_of(all->mean_square, lane),
        lane_of(all->growth, lane), lane_of(all->share, lane),
    };
    const ptrdiff_t width = state->width;
    double *metrics = row + MS_HEAD, *zs = metrics + MS_SUM * width;
    double *averages = metrics + MS_AVERAGE * width;
    for (ptrdiff_t k = 0; k < width; k += 4) {
        quad metric = quad_load(metrics + k), z = quad_load(zs + k);
        quad average = quad_load(averages + k);
        totals sums = {quad_load(state->scores + k), quad_load(state->damping + k),
                       quad_load(state->shifted + k), quad_load(state->shifted_average + k)};
        visit_weights(&v, quad_load(state->stiffness + k), centred, &metric, &z, &average, &sums);
        quad_store(metrics + k, metric), quad_store(zs + k, z), quad_store(averages + k, average);
        quad_store(state->scores + k, sums.score), quad_store(state->damping + k, sums.damping);
        if (centred) {
            quad_store(state->shifted + k, sums.shifted);
            quad_store(state->shifted_average + k, sums.shifted_average);
        }
    }
}

MS_INLINE double score_many(const ms_ftrl *state, const ms_row *upcoming, int storage) {
    quad norm = four(0);
    for (ptrdiff_t k = 0; k < state->width; k++)
        state->scores[k] = state->damping[k] = state->shifted[k] = state->shifted_average[k] = 0;
    for (ptrdiff_t first = 0; first < state->length; first += 4) {
        double *rows[4];
        find_rows(state, state->stride, first, rows);
        const visit v = count_visits(state, first, rows, &norm);
        for (int lane = 0; lane < 4 && first + lane < state->length; lane++) {
            const ptrdiff_t place = first + lane;
            if (place < upcoming->length)
                fetch(state, state->stride, upcoming, storage, place, place + 1);
            if (place < state->n_centred)
                visit_outputs(state, &v, lane, rows[lane], 1);
            else
                visit_outputs(state, &v, lane, rows[lane], 0);
        }
    }
    fetch(state, state->stride, upcoming, storage, state->length, upcoming->length);
    return quad_total(norm, four(0));
}

static double score(ms_ftrl *given, const ms_row *next, int storage) {
    /* Copies, which the compiler knows that no store changes. */
    const ms_ftrl state = *given;
    const ms_row upcoming = *next;
    pad(&state);
    if (state.width > 1) return score_many(&state, &upcoming, storage);
    if ((storage & MS_LAYOUT) == MS_CSR32) return score_one(&state, &upcoming, MS_CSR32);
    return score_one(&state, &upcoming, MS_CSR64);
}

/* ---- move ---- */

static int move(ms_ftrl *given, const double *u) {
    const ms_ftrl state = *given;
    const quad zero = four(0);
    quad check = zero; /* zero times a number is zero, unless that is infinite or NaN */
    if (state.width == 1) {
        const quad slope = four(u[0]);
        for (ptrdiff_t place = 0; place < state.length; place += 4) {
            double *rows[4];
            quad metric, z;
            find_rows(&state, MS_LINE, place, rows);
            load_pairs(rows, MS_HEAD + MS_METRIC, &metric, &z);
            z = quad_multiply_add(slope, quad_load(state.values + place), z);
            store_pairs(rows, MS_HEAD + MS_METRIC, metric, z);
            check = quad_multiply_add(z, zero, check);
        }
        return quad_total(check, zero) == 0;
    }
    for (ptrdiff_t place = 0; place < state.length; place++) {
        double *zs = state.table + state.columns[place] * state.stride;
        const quad x = four(state.values[place]);
        zs += MS_HEAD + MS_SUM * state.width;
        for (ptrdiff_t k = 0; k < state.width; k += 4) {
            const quad z = quad_multiply_add(quad_load(u + k), x, quad_load(zs + k));
            quad_store(zs + k, z);
            check = quad_multiply_add(z, zero, check);
        }
    }
    return quad_total(check, zero) == 0;
}

const ms_ftrl_ops TABLE = {gather, score, move};
