/* Wong's dual ascent. Each terminal grows a region, and pays for it out of the arcs that enter it.
 * Every tree enters every such region, so it costs at least all that has been paid. */
#include "graph/steiner.h"

#include <string.h>

struct ascent {
    struct dp_search search;
    double *left; /* by arc, what is not yet spent of the price of the arc that leads back */
    bool *active; /* the source, and the terminals that have not yet reached another of these */
};

/* Grows a region until about `most` arcs touch it, and gives what it has paid for that. */
static double grow(struct ascent *a, int32_t terminal, int64_t most) {
    struct dp_search *search = &a->search;
    const struct dp_graph *graph = search->graph;
    double radius = 0;
    dp_search_reset(search);
    dp_search_offer(search, terminal, 0, DP_NONE);
    for (int32_t vertex; (vertex = dp_search_next(search)) != DP_NONE;) {
        radius = search->distance[vertex];
        if (vertex != terminal && a->active[vertex])
            a->active[terminal] = false;
        if (!a->active[terminal] || most < 0)
            break;
        most -= graph->first[vertex + 1] - graph->first[vertex];
        dp_search_expand(search, vertex, a->left);
    }
    for (int32_t i = 0; i < search->seen_count; i++) {
        const double inner = search->distance[search->seen[i]];
        DP_FOR_ARCS (graph, search->seen[i], arc) {
            const double outer = search->distance[graph->head[arc]];
            const double paid = (outer < radius ? outer : radius) - inner;
            if (paid > 0)
                a->left[arc] = paid < a->left[arc] ? a->left[arc] - paid : 0;
        }
    }
    return radius;
}

double dp_steiner_bound(const struct dp_demand *demand) {
    const struct dp_graph *graph = demand->graph;
    struct dp_arena arena = {0};
    struct ascent a;
    double bound = 0;
    dp_search_init(&a.search, graph, &arena);
    DP_TAKE(&arena, a.left, graph->arc_count);
    DP_TAKE(&arena, a.active, graph->vertex_count);
    if (!arena.failed) {
        memcpy(a.left, demand->price, graph->arc_count * sizeof *a.left);
        a.active[demand->source] = true;
        for (int32_t i = 0; i < demand->terminal_count; i++)
            a.active[demand->terminals[i]] = true;
        /* Small regions first, since they spend the fewest arcs for what they pay. */
        for (int64_t most = 1; most < 2 * (int64_t)graph->arc_count; most += 1 + most / 4)
            for (int32_t i = 0; i < demand->terminal_count; i++)
                if (a.active[demand->terminals[i]])
                    bound += grow(&a, demand->terminals[i], most);
    }
    dp_arena_free(&arena);
    return arena.failed ? DP_NO_MEMORY : bound;
}
