/* An input is encoded as (value - origin) / span, so a numeric one runs from 0 to 1. */
struct input {
    double origin, span;
    int levels;           /* 0 for a numeric input */
    double middle, reach; /* of the encoded values that count as within the range */
    double limit;         /* beyond which an encoded value is refused */
    int governor, absences; /* it is inactive where that input has one of so many values, */
    const double *absent;   /* which are these, */
    double filler;          /* and then it is taken to be this */
};

/* An output is centre + scale * (a column of the model), then any transform back. */
struct output {
    int column; /* -1 for a constant */
    double centre, scale;
    struct transform transform;
};

struct emulator {
    const struct input *inputs;
    const struct output *outputs;
    struct model model;
    int has_sd, mean_needs_variance;
};

static int encode(const struct emulator *e, const double *x, double *point)
{
    if (!x) return NullPointer;
    for (int i = 0; i < INPUTS; i++) {
        const struct input *in = &e->inputs[i];
        double value = x[i];
        for (int j = 0; j < in->absences; j++)
            if (fabs(x[in->governor] - in->absent[j]) <= 1e-9 * e->inputs[in->governor].span)
                value = in->filler;
        if (!isfinite(value)) return NotFinite;
        if (in->levels && (value < 0 || value >= in->levels || value != floor(value)))
            return UnknownLevel;
        point[i] = (value - in->origin) / in->span;
        if (fabs(point[i]) > in->limit) return TooFar;
    }
    return Ok;
}

static int is_within_runs(const struct emulator *e, const double *x)
{
    double point[INPUTS];
    if (encode(e, x, point) != Ok) return 0;
    for (int i = 0; i < INPUTS; i++)
        if (fabs(point[i] - e->inputs[i].middle) > e->inputs[i].reach) return 0;
    return 1;
}

static int evaluate(const struct emulator *e, const double *x, double *mean, double *sd)
{
    double point[INPUTS], means[MOST_COLUMNS], variances[MOST_COLUMNS];
    const int status = encode(e, x, point), with_variance = sd || e->mean_needs_variance;
    if (status != Ok) return status;
    if (!mean) return NullPointer;
    if (sd && !e->has_sd) return NoSd;
    e->model.call(e->model.self, point, means, with_variance ? variances : NULL);
    for (int i = 0; i < OUTPUTS; i++) {
        const struct output *out = &e->outputs[i];
        double centre = out->centre, width = isnan(centre) ? NAN : 0.0;
        if (out->column >= 0) {
            centre += out->scale * means[out->column];
            if (with_variance) width = out->scale * sqrt(variances[out->column]);
            if (!isfinite(centre) || !isfinite(width)) return Failed;
        }
        if (out->transform.call && !isnan(centre)) {
            out->transform.call(out->transform.self, &centre, &width);
            if (!isfinite(centre) || (sd && !isfinite(width))) return Failed;
        }
        mean[i] = centre;
        if (sd) sd[i] = width;
    }
    return Ok;
}

/* After a failure every result is NaN, so that no stale number is taken for an answer. */
static int evaluate_or_blank(const struct emulator *e, const double *x, double *mean, double *sd)
{
    const int status = evaluate(e, x, mean, sd);
    for (int i = 0; status != Ok && i < OUTPUTS; i++) {
        if (mean) mean[i] = NAN;
        if (sd) sd[i] = NAN;
    }
    return status;
}
