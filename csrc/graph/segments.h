/* Oktopus's segment store (Lee, section 4.3). A pair's segments are made when first asked for. */
#pragma once
#include "graph/graph.h"

/* `most` is the paper's K, and `longest` its omega times the diameter, in hops. */
struct dp_segments *dp_segments_new(const struct dp_graph *graph, int32_t most, int32_t longest);
void dp_segments_free(struct dp_segments *store);

/* A list of segments has each one's length and then its arcs, and ends with DP_NONE. This gives a
 * pair's shortest loop-free ones, and a largest set that share no link; NULL without memory. */
const int32_t *dp_segments_between(struct dp_segments *store, int32_t from, int32_t to);

/* C only. */

/* The same among the arcs whose price is finite. A pair's list is made once in each `round`. */
const int32_t *dp_segments_spare(struct dp_segments *store, int32_t from, int32_t to,
                                 const double *price, uint64_t round);
