#include "graph/steiner.h"

#include <string.h>

void dp_spanner_init(struct dp_spanner *spanner, const struct dp_graph *graph,
                     struct dp_arena *arena) {
    dp_search_init(&spanner->search, graph, arena);
    DP_TAKE(arena, spanner->wanted, graph->vertex_count);
}

/* Prim's algorithm: each terminal that is reached becomes a source. Its path is laid only as far
 * back as the tree, since paths may overlap. */
int32_t dp_span(struct dp_spanner *spanner, const double *price, int32_t root,
                const int32_t *terminals, int32_t terminal_count, int32_t *via, int32_t *arcs,
                int32_t count) {
    struct dp_search *search = &spanner->search;
    const struct dp_graph *graph = search->graph;
    int32_t missing = 0;
    for (int32_t i = 0; i < terminal_count; i++)
        if (terminals[i] != root && via[terminals[i]] == DP_NONE)
            missing += spanner->wanted[terminals[i]] = true;
    if (!missing)
        return count;
    dp_search_reset(search);
    dp_search_offer(search, root, 0, DP_NONE);
    for (int32_t i = 0; i < count; i++)
        dp_search_offer(search, graph->head[arcs[i]], 0, DP_NONE);
    for (int32_t vertex; missing && (vertex = dp_search_next(search)) != DP_NONE;) {
        if (spanner->wanted[vertex]) {
            spanner->wanted[vertex] = false;
            missing--;
            for (int32_t at = vertex; at != root && via[at] == DP_NONE; at = graph->tail[via[at]])
                arcs[count++] = via[at] = search->via[at];
            search->distance[vertex] = 0;
        }
        dp_search_expand(search, vertex, price);
    }
    for (int32_t i = 0; i < terminal_count; i++)
        spanner->wanted[terminals[i]] = false;
    return missing ? DP_NO_TREE : count;
}

int32_t dp_steiner_behind(const struct dp_demand *demand, const int32_t *entries,
                          int32_t entry_count, int32_t *best) {
    const struct dp_graph *graph = demand->graph;
    struct dp_arena arena = {0};
    struct dp_search trunks;
    struct dp_spanner spanner;
    int32_t *via, *arcs, found = DP_NO_TREE;
    double least = INFINITY;
    dp_search_init(&trunks, graph, &arena);
    dp_spanner_init(&spanner, graph, &arena);
    DP_TAKE(&arena, via, graph->vertex_count);
    DP_TAKE(&arena, arcs, graph->vertex_count);
    if (!arena.failed)
        dp_search_from(&trunks, demand->source, demand->price);
    for (int32_t i = 0; !arena.failed && i < entry_count; i++) {
        int32_t entry = entries[i], root = entry == DP_NONE ? demand->source : graph->head[entry];
        if (entry != DP_NONE && trunks.distance[graph->tail[entry]] + demand->price[entry] >= least)
            continue;
        memset(via, DP_NONE, graph->vertex_count * sizeof *via);
        int32_t count = dp_span(&spanner, demand->price, root, demand->terminals,
                                demand->terminal_count, via, arcs, 0);
        for (; count >= 0 && entry != DP_NONE; entry = trunks.via[graph->tail[entry]])
            arcs[count++] = entry;
        double cost = count < 0 ? INFINITY : 0;
        for (int32_t j = 0; j < count; j++)
            cost += demand->price[arcs[j]];
        if (cost < least) {
            least = cost;
            found = count;
            memcpy(best, arcs, count * sizeof *arcs);
        }
    }
    dp_arena_free(&arena);
    return arena.failed ? DP_NO_MEMORY : found;
}
