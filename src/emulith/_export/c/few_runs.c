/* One form of the difference between an output with few runs and its fuller base. */
struct difference {
    double length, nugget;
    const double *inverse; /* of the ordinary kriging matrix */
    int count;             /* of priors for the multiple */
    const double *priors;  /* for each: weights, multiples, their variances and the difference's */
};

/* Outputs with few runs, each a multiple of a fuller one plus a smooth difference. */
struct rare {
    int input, level, base_level; /* input is -1 unless it is a level that has few runs */
    int runs, columns, axes, factors, count;
    const int *outputs, *bases, *factor_inputs;
    const struct feature *features;
    const double *factor_levels, *values, *base_values; /* the last two have a row for each output */
    const struct difference *differences;
    double weight;
};

/* A model with such outputs blended in. */
struct blended {
    struct model model;
    int count;
    const struct rare *parts;
};

/* The kriging weights of the runs, and the share of the variance that they leave. */
static double kriged(const struct rare *r, const struct difference *d, const double *x,
                     double *weights)
{
    double cross[MOST_FEW_RUNS] = {0.0};
    for (int i = 0; i < r->axes; i++)
        for (int j = 0; j < r->runs; j++)
            cross[j] += squared(feature_at(&r->features[i], x)
                                - r->features[i].scale * r->features[i].at_runs[j]);
    for (int j = 0; j < r->runs; j++) {
        for (int i = 0; i < r->factors; i++)
            cross[j] += x[r->factor_inputs[i]] != r->factor_levels[i * r->runs + j];
        cross[j] = matern52_profile(cross[j] / fmax(r->axes, 1) / squared(d->length), 0.0);
    }
    cross[r->runs] = 1.0;
    for (int j = 0; j <= r->runs; j++) weights[j] = row_times(d->inverse, j, cross, r->runs + 1);
    return fmax(1 + d->nugget - dot(weights, cross, r->runs + 1), 0.0);
}

static void blend(const struct rare *r, const double *x, const double *base,
                  const double *base_variance, double *mean, double *variance)
{
    /* The mixture's first two moments, about the mean that it is blended with. */
    double first[MOST_COLUMNS] = {0.0}, second[MOST_COLUMNS] = {0.0}, weights[MOST_FEW_RUNS];
    for (int f = 0; f < r->count; f++) {
        const struct difference *d = &r->differences[f];
        const double spread = kriged(r, d, x, weights);
        for (int c = 0; c < r->columns; c++) {
            const double own = row_times(r->values, c, weights, r->runs) - mean[r->outputs[c]];
            const double news = base[r->bases[c]] - row_times(r->base_values, c, weights, r->runs);
            for (int h = 0; h < d->count; h++) {
                const double *p = d->priors + 4 * (h * r->columns + c), gap = own + p[1] * news;
                first[c] += p[0] * gap;
                if (variance)
                    second[c] += p[0] * (p[3] * (spread + p[2] * squared(news)) + squared(gap)
                                         + squared(p[1]) * base_variance[r->bases[c]]);
            }
        }
    }
    for (int c = 0; c < r->columns; c++) {
        const int out = r->outputs[c];
        const double own = fmax(second[c] - squared(first[c]), 0.0);
        mean[out] += r->weight * first[c];
        if (variance)
            variance[out] = (r->weight == 1 ? own : fmax(own, variance[out]))
                            + r->weight * (1 - r->weight) * squared(first[c]);
    }
}

static void blended_model(const void *self, const double *x, double *mean, double *variance)
{
    const struct blended *m = self;
    double moved[INPUTS], base[MOST_COLUMNS], base_variance[MOST_COLUMNS];
    m->model.call(m->model.self, x, mean, variance);
    for (int i = 0; i < m->count; i++) {
        const struct rare *r = &m->parts[i];
        if (r->input < 0) blend(r, x, mean, variance, mean, variance);
        if (r->input < 0 || x[r->input] != r->level) continue;
        for (int j = 0; j < INPUTS; j++) moved[j] = j == r->input ? r->base_level : x[j];
        m->model.call(m->model.self, moved, base, variance ? base_variance : NULL);
        blend(r, x, base, base_variance, mean, variance);
    }
}
