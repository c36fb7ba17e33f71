/* Oktopus's graph calculation (Lee, section 4.4). */
#pragma once
#include "graph/segments.h"

/* The demand's graph has a copy of the network for each stage. With N nodes, A arcs and S stages,
 * vertex kN + n is node n at stage k, arc kA + a is arc a there, and arc SA + kN + n is the service
 * that leads from that vertex to the next stage. */
struct dp_oktopus {
    const struct dp_graph *network;
    struct dp_segments *store;
    const double *distance; /* by cost, for each pair of nodes */
    const double *hops;     /* likewise */
    const int32_t *uses;    /* by the demand's arcs: the link or service instance that it uses */
    int32_t *room;          /* how often the session can still use each of those */
    int32_t *entries;       /* how many table entries each node still has */
    uint64_t round;         /* differs for each call */
};

/* Lists a tree's arcs, and returns their number, DP_NO_TREE or DP_NO_MEMORY. */
int32_t dp_oktopus_tree(const struct dp_oktopus *oktopus, const struct dp_demand *demand,
                        int32_t *arcs);
