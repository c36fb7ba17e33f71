/* Cheap trees. Each function lists a tree's arcs, and returns their number, DP_NO_TREE or
 * DP_NO_MEMORY. `arcs` has room for one into each vertex. */
#pragma once
#include "graph/graph.h"

/* Grows `starts` trees by shortest paths at perturbed prices, improves them by local search, and
 * gives the cheapest. It finds one if each terminal can be reached within the delay. */
int32_t dp_steiner_search(const struct dp_demand *demand, int32_t starts, uint64_t seed,
                          int32_t *arcs);

/* MSA: the shortest path into one of the arcs `entries`, and Kou, Markowsky and Berman's tree from
 * its head, whichever makes that cheapest. DP_NONE stands for the source. It ignores delays. */
int32_t dp_steiner_behind(const struct dp_demand *demand, const int32_t *entries,
                          int32_t entry_count, int32_t *arcs);

/* No tree costs less. Each link must cost the same both ways, and each terminal be reachable. */
double dp_steiner_bound(const struct dp_demand *demand);

/* C only. */

/* Tries up to `moves` steps of that local search on a tree, from a place that `seed` chooses.
 * `via` has the arc into each of its vertices. It ignores delays, and a link must have the same
 * price in both directions. False without memory. */
bool dp_steiner_improve(const struct dp_demand *demand, int32_t moves, uint64_t seed, int32_t *via);

/* Kou, Markowsky and Berman: a minimum spanning tree of the distances among terminals, whose edges
 * are then laid along shortest paths. */
struct dp_spanner {
    struct dp_search search;
    bool *wanted;
};

void dp_spanner_init(struct dp_spanner *spanner, const struct dp_graph *graph,
                     struct dp_arena *arena);

/* Joins terminals to a tree, which counts as one of them. The tree is the root, and the heads of
 * the first `count` arcs; `via` has the arc into each of those, and else DP_NONE. Both grow. */
int32_t dp_span(struct dp_spanner *spanner, const double *price, int32_t root,
                const int32_t *terminals, int32_t terminal_count, int32_t *via, int32_t *arcs,
                int32_t count);
