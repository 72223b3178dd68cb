/* The sum of products. Its terms may be huge beside the result, so the error of each addition is
   carried along (Knuth's two-sum). */
static double careful_dot(const double *a, const double *b, int count)
{
    double total = 0.0, lost = 0.0;
    for (int i = 0; i < count; i++) {
        const double term = a[i] * b[i], next = total + term, part = next - total;
        lost += (total - (next - part)) + (term - part);
        total = next;
    }
    return total + lost;
}

/* The sum of products, in four parts that a processor can add at once. */
static double dot(const double *a, const double *b, int count)
{
    double parts[4] = {0.0, 0.0, 0.0, 0.0};
    int i = 0;
    for (; i + 4 <= count; i += 4)
        for (int k = 0; k < 4; k++) parts[k] += a[i + k] * b[i + k];
    for (; i < count; i++) parts[0] += a[i] * b[i];
    return (parts[0] + parts[1]) + (parts[2] + parts[3]);
}

/* One row of a matrix times a vector. A matrix with no columns may be NULL. */
static double row_times(const double *matrix, int row, const double *vector, int count)
{
    return count ? dot(matrix + row * count, vector, count) : 0.0;
}

static double squared(double value)
{
    return value * value;
}

static double clipped(double value, double low, double high)
{
    return value < low ? low : value > high ? high : value;
}

/* Where row i starts in a lower triangle that is packed row by row. */
static size_t row_start(int i)
{
    return (size_t)i * (size_t)(i + 1) / 2;
}

/* Replace b by L^-1 b, for a packed lower triangle L. */
static void solve_lower(const double *lower, double *b, int count)
{
    for (int i = 0; i < count; i++) {
        const double *row = lower + row_start(i);
        b[i] = (b[i] - dot(row, b, i)) / row[i];
    }
}

/* Replace b by L'^-1 b. */
static void solve_upper(const double *lower, double *b, int count)
{
    for (int i = count - 1; i >= 0; i--) {
        const double *row = lower + row_start(i);
        b[i] /= row[i];
        for (int j = 0; j < i; j++) b[j] -= row[j] * b[i];
    }
}
