/* A posterior. At an encoded point x it gives a mean for each of its columns, and a variance too
   unless that is NULL. */
struct model {
    void (*call)(const void *self, const double *x, double *mean, double *variance);
    const void *self;
};

/* The regression part of a mean. A term has an input, or -1 for the intercept, and a level, or -1
   for a slope. */
struct trend {
    int count;
    const int *inputs, *levels;
};

static void trend_basis(const struct trend *t, const double *x, double *basis)
{
    for (int i = 0; i < t->count; i++) {
        if (t->inputs[i] < 0) basis[i] = 1.0;
        else if (t->levels[i] < 0) basis[i] = x[t->inputs[i]] - 0.5;
        else basis[i] = x[t->inputs[i]] == t->levels[i];
    }
}

/* A Gaussian process conditioned on all its runs, for columns that share a kernel. */
struct exact {
    struct kernel kernel;
    struct trend trend;
    int runs, columns;
    const double *weights, *coefficients; /* for each column: on the runs, and on the trend */
    const double *cholesky;               /* of the runs' covariance; NULL for a mean alone */
    int unknowns;                         /* the trend's coefficients that were estimated */
    const double *by_basis, *by_run;      /* for each: the two parts of its error */
    const double *variances;              /* of each column's process */
    double noise;                         /* over the process's variance */
    int relative_floor;                   /* whether rounding is in proportion to the prior */
};

static void exact_model(const void *self, const double *x, double *mean, double *variance)
{
    const struct exact *m = self;
    const int runs = m->runs, terms = m->trend.count;
    double cross[MOST_RUNS], basis[MOST_TERMS] = {0.0};
    const double prior = m->kernel.call(m->kernel.self, x, NULL, runs, cross);
    trend_basis(&m->trend, x, basis);
    for (int c = 0; c < m->columns; c++)
        mean[c] = careful_dot(cross, m->weights + c * runs, runs)
                  + row_times(m->coefficients, c, basis, terms);
    if (!variance) return;
    double spread = 0.0;
    if (m->cholesky) {
        solve_lower(m->cholesky, cross, runs);
        spread = prior - careful_dot(cross, cross, runs);
        spread = fmax(spread, DBL_EPSILON * (m->relative_floor ? prior : 1.0));
        for (int i = 0; i < m->unknowns; i++)
            spread += squared(row_times(m->by_basis, i, basis, terms)
                              - row_times(m->by_run, i, cross, runs));
    }
    for (int c = 0; c < m->columns; c++) variance[c] = (spread + m->noise) * m->variances[c];
}

/* A Gaussian process that predicts each point from its nearest runs (Vecchia's approximation). */
struct vecchia {
    struct kernel kernel;
    struct trend trend;
    struct tree tree;
    int neighbours, columns;
    const double *points, *residuals, *nuggets; /* a row for each run */
    const double *coefficients, *trend_root, *variances;
    double noise, least_pivot;
};

/* The packed Cholesky factor of some runs' covariance. Returns 0 if rounding makes it singular. */
static int factorise_near(const struct vecchia *m, const int *near, double jitter, double *lower)
{
    for (int i = 0; i < m->neighbours; i++) {
        double *row = lower + row_start(i);
        const double *point = m->points + (size_t)near[i] * INPUTS;
        const double own = m->kernel.call(m->kernel.self, point, near, i, row);
        solve_lower(lower, row, i);
        const double pivot = own + (m->nuggets[near[i]] + jitter) - careful_dot(row, row, i);
        if (!(pivot > m->least_pivot / 2)) return 0;
        row[i] = sqrt(pivot);
    }
    return 1;
}

static void vecchia_model(const void *self, const double *x, double *mean, double *variance)
{
    const struct vecchia *m = self;
    const int count = m->neighbours, terms = m->trend.count;
    struct entry found[MOST_NEIGHBOURS];
    int near[MOST_NEIGHBOURS] = {0};
    double lower[MOST_TRIANGLE], weights[MOST_NEIGHBOURS], jitter = 0.0;
    double basis[MOST_TERMS] = {0.0}, other[MOST_TERMS] = {0.0};
    find_nearest(&m->tree, x, count, found);
    for (int i = 0; i < count; i++) near[i] = found[i].index;
    while (!factorise_near(m, near, jitter, lower)) {
        jitter = fmax(10 * jitter, m->least_pivot);
        if (jitter <= 0.1) continue;
        for (int c = 0; c < m->columns; c++) mean[c] = NAN;
        for (int c = 0; variance && c < m->columns; c++) variance[c] = NAN;
        return;
    }
    double spread = m->kernel.call(m->kernel.self, x, near, count, weights) + jitter;
    solve_lower(lower, weights, count);
    spread = fmax(spread - careful_dot(weights, weights, count), DBL_EPSILON);
    solve_upper(lower, weights, count);
    trend_basis(&m->trend, x, basis);
    for (int c = 0; c < m->columns; c++) {
        mean[c] = row_times(m->coefficients, c, basis, terms);
        for (int i = 0; i < count; i++)
            mean[c] += weights[i] * m->residuals[(size_t)near[i] * m->columns + c];
    }
    if (!variance) return;
    for (int i = 0; i < count; i++) { /* What the neighbours leave of the trend is uncertain. */
        trend_basis(&m->trend, m->points + (size_t)near[i] * INPUTS, other);
        for (int t = 0; t < terms; t++) basis[t] -= weights[i] * other[t];
    }
    for (int t = 0; t < terms; t++) spread += squared(dot(basis, m->trend_root + t * terms, terms));
    for (int c = 0; c < m->columns; c++) variance[c] = (spread + m->noise) * m->variances[c];
}

/* A field: one Gaussian process in the inputs for each spatial mode. */
struct field {
    struct kernel kernel;
    struct trend trend;
    int runs, columns, modes;
    const double *weights, *coefficients;         /* for each column */
    const double *eigenvectors;                   /* of the runs' covariance, as rows */
    const double *precisions, *by_basis, *by_run; /* for each mode */
    const double *to_columns;                     /* each mode's part in each column's variance */
    const double *floor;                          /* the variance that no run reduces */
};

static void field_model(const void *self, const double *x, double *mean, double *variance)
{
    const struct field *m = self;
    const int runs = m->runs, terms = m->trend.count;
    double cross[MOST_RUNS], rotated[MOST_RUNS], basis[MOST_TERMS] = {0.0};
    const double prior = m->kernel.call(m->kernel.self, x, NULL, runs, cross);
    trend_basis(&m->trend, x, basis);
    for (int c = 0; c < m->columns; c++)
        mean[c] = careful_dot(cross, m->weights + c * runs, runs)
                  + row_times(m->coefficients, c, basis, terms);
    if (!variance) return;
    for (int c = 0; c < m->columns; c++) variance[c] = m->modes ? m->floor[c] : 0.0;
    if (!m->modes) return;
    for (int j = 0; j < runs; j++) rotated[j] = dot(cross, m->eigenvectors + j * runs, runs);
    for (int j = 0; j < runs; j++) cross[j] = squared(rotated[j]);
    for (int k = 0; k < m->modes; k++) {
        const double explained = careful_dot(cross, m->precisions + k * runs, runs);
        double spread = fmax(prior - explained, DBL_EPSILON);
        for (int t = k * terms; t < (k + 1) * terms; t++)
            spread += squared(dot(basis, m->by_basis + t * terms, terms)
                              + dot(rotated, m->by_run + t * runs, runs));
        for (int c = 0; c < m->columns; c++)
            variance[c] += spread * m->to_columns[k * m->columns + c];
    }
}
