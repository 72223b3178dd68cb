/* An entry of a binary heap, whose first entry has the least key. */
struct entry {
    double key;
    int index;
};

static void heap_push(struct entry *heap, int *size, double key, int index)
{
    int i = (*size)++;
    for (; i > 0 && key < heap[(i - 1) / 2].key; i = (i - 1) / 2) heap[i] = heap[(i - 1) / 2];
    heap[i].key = key;
    heap[i].index = index;
}

static struct entry heap_pop(struct entry *heap, int *size)
{
    const struct entry first = heap[0], last = heap[--*size];
    int i = 0;
    for (int child = 1; child < *size; i = child, child = 2 * i + 1) {
        if (child + 1 < *size && heap[child + 1].key < heap[child].key) child++;
        if (!(heap[child].key < last.key)) break;
        heap[i] = heap[child];
    }
    heap[i] = last;
    return first;
}

/* A k-d tree of runs. Each cell has three links: the axis on which it is split, and its two
   halves; or -1, and the start and end of its part of `order`. It also has three cuts: its lower
   limit on that axis, the split, and its upper limit. */
struct tree {
    int count;
    const struct feature *axes;
    const double *low, *high;
    const int *links;
    const double *cuts;
    const int *order;
    double reach; /* a cell is searched within this share of the farthest squared distance */
};

/* Summed in the same order as in Python, since on a grid it is rounding that breaks ties. */
static double squared_distance(const struct tree *t, const double *place, int run)
{
    double parts[4] = {0.0, 0.0, 0.0, 0.0};
    int i = 0;
    for (; i < t->count - t->count % 4; i++)
        parts[i % 4] += squared(place[i] - t->axes[i].scale * t->axes[i].at_runs[run]);
    double total = parts[0] + parts[1] + parts[2] + parts[3];
    for (; i < t->count; i++)
        total += squared(place[i] - t->axes[i].scale * t->axes[i].at_runs[run]);
    return total;
}

/* The `wanted` runs next to x, the nearest first, each with its squared distance as the key.
   Cells are searched from the nearest outward (Arya and Mount, 1993). */
static void find_nearest(const struct tree *t, const double *x, int wanted, struct entry *found)
{
    struct entry waiting[MOST_LEAVES], best[MOST_NEIGHBOURS], cell = {0.0, 0};
    double place[MOST_AXES], farthest = HUGE_VAL;
    int queued = 0, kept = 0;
    for (int i = 0; i < t->count; i++) {
        place[i] = clipped(feature_at(&t->axes[i], x), -1e100, 1e100);
        cell.key += squared(place[i] - clipped(place[i], t->low[i], t->high[i]));
    }
    for (;;) {
        const int *link = t->links + 3 * cell.index;
        if (link[0] >= 0) {
            if (cell.key > farthest * t->reach) break;
            const double *cut = t->cuts + 3 * cell.index, along = place[link[0]];
            const double before = squared(along - clipped(along, cut[0], cut[2]));
            const double beyond = cell.key + (squared(along - cut[1]) - before);
            const int below = along < cut[1];
            if (beyond <= farthest * t->reach) heap_push(waiting, &queued, beyond, link[1 + below]);
            cell.index = link[2 - below];
            continue;
        }
        for (int j = link[1]; j < link[2]; j++) {
            const double square = squared_distance(t, place, t->order[j]);
            if (!(square < farthest)) continue;
            if (kept == wanted) heap_pop(best, &kept);
            heap_push(best, &kept, -square, t->order[j]);
            if (kept == wanted) farthest = -best[0].key;
        }
        if (!queued) break;
        cell = heap_pop(waiting, &queued);
    }
    for (int i = wanted - 1; i >= 0; i--) {
        found[i] = kept ? heap_pop(best, &kept) : (struct entry){NAN, 0};
        found[i].key = -found[i].key;
    }
}
