/* One slot of a group whose members change (Chiang et al.). Arcs 2n and 2n + 1 are one link, and
 * cost the same. A tree is the arc into each vertex, or DP_NONE. */
#pragma once
#include "graph/graph.h"

enum dp_online_method { DP_OBSTA, DP_SHORTEST_PATHS, DP_STEINER, DP_DISCOUNTED };

struct dp_slot {
    const struct dp_graph *graph;
    const double *cost;
    int32_t source;
    const int32_t *shortest;                                /* the one tree of shortest paths */
    const double *distance;                                 /* along it */
    const int32_t *before;                                  /* the last slot's tree */
    double deposit;                                         /* as that left it */
    double branch_weight, rerouting_weight, deposit_weight; /* alpha, beta and gamma */
    /* First those who stay, by their distance along the last tree. */
    const int32_t *members;
    int32_t member_count, staying_count;
    const int32_t *stable; /* members, by rising stability */
    int32_t stable_count;
    double discount; /* the share of its cost that a link of the last tree is priced at */
    uint64_t number;
};

struct dp_slot_costs {
    double tree, rerouting, potential_rerouting, budget, deposit;
    int32_t branches;
};

/* Every member must be reachable. False without memory. */
bool dp_online_step(const struct dp_slot *slot, enum dp_online_method method, int32_t *tree,
                    struct dp_slot_costs *costs);
