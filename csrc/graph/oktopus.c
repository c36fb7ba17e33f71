#include "graph/oktopus.h"

/* The tree's arcs and, behind them, those of the path that is being tried. */
struct builder {
    const struct dp_oktopus *oktopus;
    const struct dp_demand *demand;
    int32_t nodes, last_stage;
    int32_t *arcs, count;
    bool *reached; /* by vertex: a second way in would be ambiguous */
    double *depth;
    double cheapest; /* link */
    bool on_demand, failed;
};

/* A segment, as far as it is to be followed. */
struct choice {
    const int32_t *segment;
    int32_t stage; /* that it leads to */
    double cost;
};

static bool take(struct builder *b, int32_t arc) {
    const struct dp_demand *demand = b->demand;
    int32_t head = demand->graph->head[arc];
    int32_t *room = &b->oktopus->room[b->oktopus->uses[arc]];
    int32_t *entries = &b->oktopus->entries[head % b->nodes];
    double depth = b->depth[demand->graph->tail[arc]] + demand->delay[arc];
    if (demand->price[arc] == INFINITY || b->reached[head] || *room < 1 || *entries < 1 ||
        dp_below(demand->max_delay, depth))
        return false;
    --*room;
    --*entries;
    b->reached[head] = true;
    b->depth[head] = depth;
    b->arcs[b->count++] = arc;
    return true;
}

static void undo(struct builder *b, int32_t count) {
    while (b->count > count) {
        int32_t arc = b->arcs[--b->count], head = b->demand->graph->head[arc];
        b->oktopus->room[b->oktopus->uses[arc]]++;
        b->oktopus->entries[head % b->nodes]++;
        b->reached[head] = false;
    }
}

/* Takes a segment's links, and each next service on the way, up to the stage `until`. With `cut` it
 * stops there. Returns the vertex at which it ends, or DP_NONE if the path is not valid. */
static int32_t follow(struct builder *b, int32_t vertex, const int32_t *segment, int32_t until,
                      bool cut) {
    const int32_t links = b->oktopus->network->arc_count, services = (b->last_stage + 1) * links;
    int32_t stage = vertex / b->nodes;
    for (int32_t i = 1;; i++) {
        for (; stage < until && take(b, services + vertex); stage++)
            vertex += b->nodes;
        if (i > segment[0] || (cut && stage == until))
            return vertex;
        if (!take(b, stage * links + segment[i]))
            return DP_NONE;
        vertex = b->demand->graph->head[b->arcs[b->count - 1]];
    }
}

static double cost_since(const struct builder *b, int32_t count) {
    double cost = 0;
    for (int32_t i = count; i < b->count; i++)
        cost += b->demand->price[b->arcs[i]];
    return cost;
}

static bool is_overloaded(const struct builder *b, const int32_t *list) {
    for (; *list != DP_NONE; list += *list + 1) {
        int32_t i = 1;
        while (i <= *list && b->demand->price[list[i]] < INFINITY)
            i++;
        if (i > *list)
            return false;
    }
    return true;
}

/* Algorithm 3, step A: the valid segment with the most services, and then the least cost. */
static struct choice choose(struct builder *b, int32_t vertex, int32_t to, int32_t until) {
    const struct dp_oktopus *oktopus = b->oktopus;
    struct choice best = {NULL, DP_NONE, INFINITY};
    int32_t from = vertex % b->nodes, count = b->count;
    const int32_t *list = dp_segments_between(oktopus->store, from, to);
    if (list && b->on_demand && is_overloaded(b, list))
        list = dp_segments_spare(oktopus->store, from, to, b->demand->price, oktopus->round);
    b->failed |= !list;
    for (; list && *list != DP_NONE; list += *list + 1) {
        if (best.stage == until && *list * b->cheapest >= best.cost)
            continue;
        int32_t end = follow(b, vertex, list, until, false), stage = end / b->nodes;
        double cost = cost_since(b, count);
        if (end != DP_NONE && (stage > best.stage || (stage == best.stage && cost < best.cost)))
            best = (struct choice){list, stage, cost};
        undo(b, count);
    }
    return best;
}

static double at_least(const struct builder *b, int32_t vertex, int32_t node) {
    double hops = b->oktopus->hops[(size_t)(vertex % b->nodes) * b->nodes + node];
    return hops < INFINITY ? hops * b->cheapest : INFINITY;
}

/* Step B: on to the provider of the next service that costs least to reach. */
static int32_t detour(struct builder *b, int32_t vertex) {
    const int32_t stage = vertex / b->nodes;
    const double *service =
        b->demand->price + (b->last_stage + 1) * b->oktopus->network->arc_count + stage * b->nodes;
    struct choice best = {NULL, DP_NONE, INFINITY};
    for (int32_t node = 0; node < b->nodes; node++) {
        if (service[node] == INFINITY || at_least(b, vertex, node) >= best.cost)
            continue;
        struct choice one = choose(b, vertex, node, stage + 1);
        if (one.stage > stage && one.cost < best.cost)
            best = one;
    }
    return best.segment ? follow(b, vertex, best.segment, stage + 1, true) : DP_NONE;
}

/* Algorithm 3. Takes a path to the destination, and returns its cost. It gives up once that cannot
 * stay below `bound`, which changes no result. */
static double find_path(struct builder *b, int32_t vertex, int32_t to, double bound) {
    const int32_t count = b->count;
    while (vertex != DP_NONE && cost_since(b, count) + at_least(b, vertex, to) < bound) {
        struct choice best = choose(b, vertex, to, b->last_stage);
        if (best.segment)
            vertex = follow(b, vertex, best.segment, best.stage, best.stage < b->last_stage);
        if (best.stage == b->last_stage)
            return cost_since(b, count);
        vertex = vertex / b->nodes < b->last_stage ? detour(b, vertex) : DP_NONE;
    }
    return INFINITY;
}

/* Algorithm 2, lines 7 to 19. The newest vertices come first, since they tend to be near. */
static bool connect(struct builder *b, int32_t terminal) {
    const int32_t count = b->count, to = terminal % b->nodes;
    int32_t best = DP_NONE;
    double least = INFINITY;
    for (int32_t i = count; i >= 0; i--) {
        int32_t vertex = i ? b->demand->graph->head[b->arcs[i - 1]] : b->demand->source;
        double cost = find_path(b, vertex, to, least);
        undo(b, count);
        if (cost < least) {
            least = cost;
            best = vertex;
        }
    }
    return best != DP_NONE && find_path(b, best, to, INFINITY) < INFINITY;
}

/* The next destination has failed least often, and is nearest to those that are joined. */
static bool connect_all(struct builder *b, double *near, int32_t *failures) {
    const struct dp_demand *demand = b->demand;
    for (int32_t i = 0; i < demand->terminal_count; i++)
        near[i] = INFINITY;
    for (int32_t joined = demand->source;;) {
        const double *distance = b->oktopus->distance + (size_t)(joined % b->nodes) * b->nodes;
        int32_t next = DP_NONE;
        for (int32_t i = 0; i < demand->terminal_count; i++) {
            near[i] = fmin(near[i], distance[demand->terminals[i] % b->nodes]);
            if (!b->reached[demand->terminals[i]] &&
                (next == DP_NONE || failures[i] < failures[next] ||
                 (failures[i] == failures[next] && near[i] < near[next])))
                next = i;
        }
        if (next == DP_NONE)
            return true;
        b->on_demand |= failures[next] == 2;
        if (connect(b, demand->terminals[next]))
            joined = demand->terminals[next];
        else if (++failures[next] > 2)
            return false;
    }
}

int32_t dp_oktopus_tree(const struct dp_oktopus *oktopus, const struct dp_demand *demand,
                        int32_t *arcs) {
    const int32_t nodes = oktopus->network->vertex_count, size = demand->graph->vertex_count;
    struct builder b = {.oktopus = oktopus,
                        .demand = demand,
                        .nodes = nodes,
                        .last_stage = size / nodes - 1,
                        .arcs = arcs,
                        .cheapest = INFINITY};
    struct dp_arena arena = {0};
    double *near;
    int32_t *failures;
    DP_TAKE(&arena, b.reached, size);
    DP_TAKE(&arena, b.depth, size);
    DP_TAKE(&arena, near, demand->terminal_count);
    DP_TAKE(&arena, failures, demand->terminal_count);
    for (int32_t arc = 0; arc < oktopus->network->arc_count; arc++)
        b.cheapest = fmin(b.cheapest, demand->price[arc]);
    b.cheapest = b.cheapest < INFINITY ? b.cheapest : 0;
    bool whole = !arena.failed && oktopus->entries[demand->source]-- > 0 &&
                 (b.reached[demand->source] = true) && connect_all(&b, near, failures);
    dp_arena_free(&arena);
    return arena.failed || b.failed ? DP_NO_MEMORY : whole ? b.count : DP_NO_TREE;
}
