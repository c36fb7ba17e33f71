/* Few arcs over which all flows meet their delay bounds (Kosugiyama et al.). */
#pragma once
#include "graph/graph.h"

/* Each pair of nodes comes once, and can meet its bound. */
struct dp_pairs {
    const struct dp_graph *graph;
    const double *delay;
    int32_t count;
    const int32_t *source, *destination; /* sorted by source */
    const double *bound;
    const int32_t *order; /* the pairs, by rising slack */
};

/* Sets `used` to 1 for each arc that it takes. Local search follows the heuristic until its
 * searches have looked at `effort` arcs. False without memory. */
bool dp_aggregate(const struct dp_pairs *pairs, uint64_t effort, uint64_t seed, int32_t *used);
