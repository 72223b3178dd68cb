/* It replaces the mean and sd of a Gaussian on a transformed scale by those on the user's. */
struct transform {
    void (*call)(const void *self, double *mean, double *sd);
    const void *self;
};

static double normal_cdf(double z)
{
    return 0.5 * erfc(-z * sqrt(0.5));
}

/* Far in the lower tail, by the continued fraction for Mills's ratio. */
static double log_normal_cdf(double z)
{
    double fraction = -z;
    if (z > 0) return log1p(-normal_cdf(-z));
    if (z > -20) return log(normal_cdf(z));
    for (int k = 12; k > 0; k--) fraction = -z + k / fraction;
    return -z * z / 2 - log(fraction * 2.5066282746310002);
}

/* E[max(at + Z, 0)^k] for a standard Gaussian Z, and k from 0 to 4. */
static void partial_moments(double at, double moments[5])
{
    moments[0] = normal_cdf(at);
    moments[1] = at * moments[0] + exp(-at * at / 2) / 2.5066282746310002;
    for (int k = 2; k < 5; k++) moments[k] = at * moments[k - 1] + (k - 1) * moments[k - 2];
    for (int k = 0; k < 5; k++) moments[k] = fmax(moments[k], 0.0);
}

/* The output is max(z, 0) to the power 1 or 2. */
struct rectified {
    int exponent;
};

static void rectified_transform(const void *self, double *mean, double *sd)
{
    const int k = ((const struct rectified *)self)->exponent;
    const double centre = *mean, width = *sd;
    double moments[5];
    if (centre < CLEAR_OF_KINK * width) {
        partial_moments(clipped(centre / fmax(width, 1e-300), -40, CLEAR_OF_KINK), moments);
        *mean = pow(width, k) * moments[k];
        *sd = pow(width, k) * sqrt(fmax(moments[2 * k] - squared(moments[k]), 0.0));
    } else if (k == 2) {
        *mean = centre * centre + width * width;
        *sd = width * hypot(2 * centre, sqrt(2.0) * width);
    }
}

/* The output is exp(z). */
static void lognormal_transform(const void *self, double *mean, double *sd)
{
    const double variance = squared(*sd);
    (void)self;
    *sd = exp(fmin(*mean + variance, 700.0)) * sqrt(-expm1(-variance));
    *mean = exp(fmin(*mean + variance / 2, 700.0));
}

/* The output is exp(z) up to a ceiling, and goes on along its tangent above that. */
struct capped_lognormal {
    double ceiling;
};

static void capped_lognormal_transform(const void *self, double *mean, double *sd)
{
    const double ceiling = ((const struct capped_lognormal *)self)->ceiling;
    const double u = *mean - log(ceiling), width = fmax(*sd, 1e-150);
    const double at = clipped(u / width, -1e150, 1e150);
    double above[5], below[3];
    partial_moments(at, above);
    for (int k = 1; k < 3; k++)
        below[k] = exp(fmin(k * u + squared(k * width) / 2 + log_normal_cdf(-at - k * width), 0.0));
    const double first = below[1] + above[0] + width * above[1];
    const double second = below[2] + above[0] + 2 * width * above[1] + squared(width) * above[2];
    if (at + 2 * width < -CLEAR_OF_KINK)
        *sd = ceiling * first * sqrt(expm1(fmin(squared(*sd), 700.0)));
    else
        *sd = ceiling * sqrt(fmax(second - squared(first), 0.0));
    *mean = ceiling * first;
}

/* The output is any increasing function of z. Its moments come from a Gauss-Hermite rule. */
struct quadrature {
    double (*inverse)(double z, const double *settings);
    const double *settings;
    int count;
    const double *nodes, *weights;
};

static void quadrature_transform(const void *self, double *mean, double *sd)
{
    const struct quadrature *t = self;
    double values[MOST_NODES] = {0.0}, total = 0.0;
    for (int i = 0; i < t->count; i++)
        values[i] = t->inverse(*mean + *sd * t->nodes[i], t->settings);
    const double size = fmax(values[t->count - 1] - values[0], 1e-300); /* keeps squares in range */
    *mean = careful_dot(values, t->weights, t->count);
    for (int i = 0; i < t->count; i++) total += t->weights[i] * squared((values[i] - *mean) / size);
    *sd = size * sqrt(total);
}

static double power_inverse(double z, const double *power)
{
    return pow(fmax(z, 0.0), 1 / *power);
}

static double logit_inverse(double z, const double *bounds)
{
    return bounds[0] + (bounds[1] - bounds[0]) * (1 / (1 + exp(-z)));
}

/* The output is z, cut off at bounds that may be infinite. */
struct censored {
    double low, high;
};

static void censored_transform(const void *self, double *mean, double *sd)
{
    const struct censored *t = self;
    const double width = fmax(*sd, 1e-300), centre = clipped(*mean, t->low, t->high);
    /* In standard deviations from `centre`, the output is Z + shift cut off at a <= 0 <= b. */
    const double shift = clipped((*mean - centre) / width, -40, 40);
    const double a = fmax((t->low - centre) / width, -80), b = fmin((t->high - centre) / width, 80);
    double up[5], above[5], down[5], below[5];
    partial_moments(shift, up);
    partial_moments(shift - b, above);
    partial_moments(-shift, down);
    partial_moments(a - shift, below);
    const double first = (up[1] - above[1]) - (down[1] - below[1]);
    const double second = (up[2] - above[2] - 2 * b * above[1])
                          + (down[2] - below[2] + 2 * a * below[1]);
    *mean = clipped(centre + *sd * first, t->low, t->high);
    *sd *= sqrt(fmax(second - squared(first), 0.0));
}
