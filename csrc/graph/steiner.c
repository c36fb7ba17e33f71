/* One step does all the work: cut some paths out of a tree, and grow it back by shortest paths.
 * Cutting everything gives Takahashi and Matsuyama's construction, one key path its exchange, and
 * those around a branch the elimination of that key vertex. */
#include "graph/steiner.h"
#include "core/hash.h"

#include <string.h>

/* The share by which a start may raise a price. */
static const double NOISE = 0.5;

/* A vertex's part is one of these, or else the top vertex of the loose subtree that it is in. */
enum { FREE = -1, ROOTED = -2 };

struct tree {
    int32_t *arcs, count; /* parents come before their children */
    double cost;
};

struct grower {
    const struct dp_demand *demand;
    const struct dp_graph *graph;
    const double *price; /* of this start */
    struct dp_search search, fastest;
    bool is_undirected; /* each arc has a reverse of the same price, and no delay is bounded */
    struct tree tree, trial;
    /* By vertex: */
    int32_t *via, *part, *next_in_part, *children, *parent_arc;
    double *turning; /* what it adds to enter its part here, and reverse the way to the top */
    double *depth;
    bool *terminal, *marked;
    int32_t *placed, placed_count; /* those whose part is not FREE */
    int32_t *fresh, fresh_count;   /* those rooted whose arcs are still to be offered */
};

static void place(struct grower *g, int32_t vertex, int32_t part, int32_t via) {
    if (g->part[vertex] == FREE)
        g->placed[g->placed_count++] = vertex;
    g->part[vertex] = part;
    g->via[vertex] = via;
    if (part == ROOTED) {
        g->fresh[g->fresh_count++] = vertex;
    } else if (part == vertex) {
        g->next_in_part[vertex] = DP_NONE;
        g->turning[vertex] = 0;
    } else {
        int32_t back = g->graph->reverse[via];
        g->next_in_part[vertex] = g->next_in_part[part];
        g->next_in_part[part] = vertex;
        g->turning[vertex] = back == DP_NONE
                                 ? INFINITY
                                 : g->turning[g->graph->tail[via]] + g->price[back] - g->price[via];
    }
}

static void clear(struct grower *g) {
    while (g->placed_count)
        g->part[g->placed[--g->placed_count]] = FREE;
    g->fresh_count = 0;
    place(g, g->demand->source, ROOTED, DP_NONE);
}

static void offer_around(struct grower *g, int32_t vertex, double distance, double budget) {
    DP_FOR_ARCS (g->graph, vertex, arc) {
        int32_t head = g->graph->head[arc], part = g->part[head];
        double further = distance + g->price[arc] + (part >= 0 ? g->turning[head] : 0);
        if (part != ROOTED && further < budget)
            dp_search_offer(&g->search, head, further, arc);
    }
}

/* Roots the loose part that the search has reached at `entry`, and the path to it. */
static void attach(struct grower *g, int32_t entry) {
    const struct dp_graph *graph = g->graph;
    int32_t top = g->part[entry], arc = g->search.via[entry];
    for (int32_t at = graph->tail[arc]; g->part[at] != ROOTED; at = graph->tail[g->via[at]])
        place(g, at, ROOTED, g->search.via[at]);
    for (int32_t at = entry, old;; at = graph->tail[old], arc = graph->reverse[old]) {
        old = g->via[at];
        g->via[at] = arc;
        if (at == top)
            break;
    }
    for (int32_t at = top; at != DP_NONE; at = g->next_in_part[at])
        place(g, at, ROOTED, g->via[at]);
}

/* Joins the loose parts, nearest first. False if that would cost the budget or more. */
static bool regrow(struct grower *g, int32_t loose, double budget) {
    dp_search_reset(&g->search);
    while (loose) {
        while (g->fresh_count)
            offer_around(g, g->fresh[--g->fresh_count], 0, budget);
        int32_t vertex = dp_search_next(&g->search);
        if (vertex == DP_NONE || g->search.distance[vertex] >= budget)
            return false;
        if (g->part[vertex] == FREE) {
            offer_around(g, vertex, g->search.distance[vertex], budget);
        } else if (g->part[vertex] != ROOTED) {
            budget -= g->search.distance[vertex];
            attach(g, vertex);
            loose--;
        }
    }
    return true;
}

/* Reads the terminals' paths out of `via`. Returns a terminal that is reached late, or DP_NONE. */
static int32_t collect(struct grower *g, struct tree *tree) {
    const struct dp_demand *demand = g->demand;
    const struct dp_graph *graph = g->graph;
    int32_t late = DP_NONE, *stack = g->fresh;
    tree->cost = tree->count = 0;
    for (int32_t i = 0; i < demand->terminal_count; i++) {
        int32_t at = demand->terminals[i], height = 0;
        for (; at != demand->source && !g->marked[at]; at = graph->tail[g->via[at]])
            stack[height++] = g->via[at];
        while (height) {
            int32_t arc = tree->arcs[tree->count++] = stack[--height];
            g->marked[graph->head[arc]] = true;
            g->depth[graph->head[arc]] = g->depth[graph->tail[arc]] + demand->delay[arc];
            tree->cost += g->price[arc];
        }
        if (dp_below(demand->max_delay, g->depth[demand->terminals[i]]))
            late = demand->terminals[i];
    }
    for (int32_t i = 0; i < tree->count; i++)
        g->marked[graph->head[tree->arcs[i]]] = false;
    return late;
}

static void load(struct grower *g) {
    clear(g);
    for (int32_t i = 0; i < g->tree.count; i++)
        place(g, g->graph->head[g->tree.arcs[i]], ROOTED, g->tree.arcs[i]);
}

/* Gives a late terminal as little of its fastest path as will do. No vertex gets later by that, so
 * no cycle forms. */
static void hasten(struct grower *g, int32_t terminal) {
    const double *fastest = g->fastest.distance;
    load(g);
    for (int32_t at = terminal; at != g->demand->source; at = g->graph->tail[g->via[at]]) {
        double arrival = g->depth[at] + (fastest[terminal] - fastest[at]);
        if (at != terminal && g->part[at] == ROOTED && arrival <= g->demand->max_delay)
            break;
        g->via[at] = g->fastest.via[at];
    }
}

static bool construct(struct grower *g) {
    int32_t loose = 0;
    clear(g);
    for (int32_t i = 0; i < g->demand->terminal_count; i++) {
        int32_t terminal = g->demand->terminals[i];
        if (g->part[terminal] == FREE) {
            place(g, terminal, terminal, DP_NONE);
            loose++;
        }
    }
    if (!regrow(g, loose, INFINITY))
        return false;
    /* The count only guards against rounding. */
    for (int32_t late, count = 0; (late = collect(g, &g->tree)) != DP_NONE; count++) {
        if (count > 2 * g->demand->terminal_count)
            return false;
        hasten(g, late);
    }
    return true;
}

static void survey(struct grower *g) {
    const struct dp_graph *graph = g->graph;
    memset(g->children, 0, graph->vertex_count * sizeof *g->children);
    memset(g->parent_arc, DP_NONE, graph->vertex_count * sizeof *g->parent_arc);
    g->tree.cost = 0;
    for (int32_t i = 0; i < g->tree.count; i++) {
        int32_t arc = g->tree.arcs[i];
        g->children[graph->tail[arc]]++;
        g->parent_arc[graph->head[arc]] = arc;
        g->tree.cost += g->price[arc];
    }
}

static bool is_key(const struct grower *g, int32_t vertex) {
    return g->terminal[vertex] || g->children[vertex] != 1 || vertex == g->demand->source;
}

/* Leaves only those rooted vertices fresh that lie within the budget of a loose part. No other can
 * be of use, so a move in a large tree searches only its surroundings. */
static void narrow(struct grower *g, double budget) {
    struct dp_search *search = &g->fastest;
    dp_search_reset(search);
    g->fresh_count = 0;
    for (int32_t i = 0; i < g->placed_count; i++)
        if (g->part[g->placed[i]] != ROOTED)
            dp_search_offer(search, g->placed[i], 0, DP_NONE);
    for (int32_t at; (at = dp_search_next(search)) != DP_NONE && search->distance[at] < budget;) {
        if (g->part[at] == ROOTED)
            g->fresh[g->fresh_count++] = at;
        else
            dp_search_expand(search, at, g->price);
    }
}

/* Cuts the key path above a key vertex and, if `below`, those under it too. Keeps the tree that
 * grows back if it is cheaper. */
static bool try_move(struct grower *g, int32_t key, bool below) {
    const struct dp_graph *graph = g->graph;
    int32_t first = key, loose = 0;
    double saved = 0;
    while (!is_key(g, graph->tail[g->parent_arc[first]]))
        first = graph->tail[g->parent_arc[first]];
    clear(g);
    for (int32_t i = 0; i < g->tree.count; i++) {
        int32_t arc = g->tree.arcs[i], head = graph->head[arc], above = g->part[graph->tail[arc]];
        if (head != first && above != FREE && !(below && above == key)) {
            place(g, head, above, arc);
            continue;
        }
        saved += g->price[arc];
        if (is_key(g, head) && !(below && head == key && !g->terminal[key])) {
            place(g, head, head, DP_NONE);
            loose++;
        }
    }
    if (g->is_undirected && 4 * g->fresh_count > 3 * g->placed_count)
        narrow(g, saved);
    if (!regrow(g, loose, saved * (1 - 1e-9)) || collect(g, &g->trial) != DP_NONE ||
        !dp_below(g->trial.cost, g->tree.cost))
        return false;
    struct tree old = g->tree;
    g->tree = g->trial;
    g->trial = old;
    survey(g);
    return true;
}

/* Goes round the tree until a whole turn finds nothing, or it has tried `moves` key vertices. */
static void improve(struct grower *g, int32_t first, int32_t moves) {
    for (int32_t i = first, idle = 0; idle < g->tree.count && moves; i++) {
        int32_t key = g->graph->head[g->tree.arcs[i %= g->tree.count]];
        moves -= is_key(g, key);
        bool better = is_key(g, key) &&
                      (try_move(g, key, false) || (g->children[key] && try_move(g, key, true)));
        idle = better ? 0 : idle + 1;
    }
}

static bool can_be_in_time(struct grower *g, double *lengths) {
    const struct dp_demand *demand = g->demand;
    if (demand->max_delay == INFINITY)
        return true;
    for (int32_t arc = 0; arc < g->graph->arc_count; arc++)
        lengths[arc] = demand->price[arc] < INFINITY ? demand->delay[arc] : INFINITY;
    dp_search_from(&g->fastest, demand->source, lengths);
    for (int32_t i = 0; i < demand->terminal_count; i++)
        if (dp_below(demand->max_delay, g->fastest.distance[demand->terminals[i]]))
            return false;
    return true;
}

static int32_t best_of(struct grower *g, int32_t starts, uint64_t seed, double *perturbed,
                       int32_t *best) {
    const struct dp_demand *demand = g->demand;
    int32_t count = DP_NO_TREE;
    double least = INFINITY, total = 0;
    if (!can_be_in_time(g, perturbed))
        return DP_NO_TREE;
    for (int32_t start = 0; start < starts; start++) {
        double noise = start ? NOISE : 0;
        for (int32_t arc = 0; arc < g->graph->arc_count; arc++)
            perturbed[arc] = demand->price[arc] * (1 + noise * dp_chance(&seed));
        g->price = perturbed;
        if (!construct(g))
            break;
        g->price = demand->price;
        survey(g);
        /* Local search takes most of the time, so only the better starts get it. */
        total += g->tree.cost;
        if (dp_below(total / (start + 1), g->tree.cost))
            continue;
        improve(g, 0, INT32_MAX);
        if (g->tree.cost <= least) {
            least = g->tree.cost;
            count = g->tree.count;
            memcpy(best, g->tree.arcs, count * sizeof *best);
        }
    }
    return count;
}

static bool prepare(struct grower *g, const struct dp_demand *demand, struct dp_arena *arena) {
    *g = (struct grower){.demand = demand, .graph = demand->graph, .price = demand->price};
    int32_t size = g->graph->vertex_count;
    int32_t **lists[] = {&g->tree.arcs, &g->trial.arcs, &g->via,    &g->part, &g->next_in_part,
                         &g->children,  &g->parent_arc, &g->placed, &g->fresh};
    for (size_t i = 0; i < sizeof lists / sizeof *lists; i++)
        DP_TAKE(arena, *lists[i], size);
    DP_TAKE(arena, g->turning, size);
    DP_TAKE(arena, g->depth, size);
    DP_TAKE(arena, g->terminal, size);
    DP_TAKE(arena, g->marked, size);
    dp_search_init(&g->search, g->graph, arena);
    dp_search_init(&g->fastest, g->graph, arena);
    if (arena->failed)
        return false;
    memset(g->part, FREE, size * sizeof *g->part);
    for (int32_t i = 0; i < demand->terminal_count; i++)
        g->terminal[demand->terminals[i]] = true;
    return true;
}

int32_t dp_steiner_search(const struct dp_demand *demand, int32_t starts, uint64_t seed,
                          int32_t *arcs) {
    struct dp_arena arena = {0};
    struct grower g;
    double *perturbed;
    DP_TAKE(&arena, perturbed, demand->graph->arc_count);
    int32_t count =
        prepare(&g, demand, &arena) ? best_of(&g, starts, seed, perturbed, arcs) : DP_NO_MEMORY;
    dp_arena_free(&arena);
    return count;
}

bool dp_steiner_improve(const struct dp_demand *demand, int32_t moves, uint64_t seed,
                        int32_t *via) {
    const size_t size = demand->graph->vertex_count * sizeof *via;
    struct dp_arena arena = {0};
    struct grower g;
    if (prepare(&g, demand, &arena)) {
        g.is_undirected = true;
        memcpy(g.via, via, size);
        collect(&g, &g.tree);
        survey(&g);
        improve(&g, (int32_t)(dp_chance(&seed) * g.tree.count), moves);
        memcpy(via, g.parent_arc, size);
    }
    dp_arena_free(&arena);
    return !arena.failed;
}
