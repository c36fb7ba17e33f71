#include "graph/online.h"
#include "graph/steiner.h"

#include <string.h>

enum { PAPERS_MEMBERS = 200, FEWEST_CANDIDATES = 20, MOST_MOVES = 128 };

enum mark {
    /* Of links: */
    OLD = 1,       /* a counted member that stays was reached over it */
    NEW = 2,       /* such a member is reached over it now */
    POTENTIAL = 4, /* it is in the potential rerouting cost */
    ON_ONE = 8,    /* it is on one of a member's two paths, while they are compared */
    /* Of vertices: */
    COUNTED = 1,
    STAYS = 2,
};

/* A candidate tree. Its costs are those of the members counted so far. */
struct candidate {
    const struct dp_slot *slot;
    const struct dp_graph *graph;
    int32_t *via, *children, *arcs, count;
    uint8_t *links, *vertices;
    struct dp_slot_costs costs;
    struct dp_spanner spanner;
    int32_t *last_via; /* of the candidate before, when its stable members were in */
    int32_t last_count;
};

static void start(struct candidate *c) {
    const struct dp_slot *slot = c->slot;
    for (; c->count; c->count--) {
        int32_t arc = c->arcs[c->count - 1];
        c->via[c->graph->head[arc]] = DP_NONE;
        c->children[c->graph->tail[arc]] = 0;
    }
    memset(c->links, 0, c->graph->arc_count / 2);
    for (int32_t i = 0; i < slot->member_count; i++)
        c->vertices[slot->members[i]] = i < slot->staying_count ? STAYS : 0;
    c->costs = (struct dp_slot_costs){0};
}

static void pay(struct candidate *c, int32_t arc) {
    int32_t tail = c->graph->tail[arc];
    c->costs.tree += c->slot->cost[arc];
    c->costs.branches += ++c->children[tail] == 2 && tail != c->slot->source;
}

static void mark_path(struct candidate *c, const int32_t *tree, int32_t at, enum mark mark) {
    for (; tree[at] != DP_NONE && !(c->links[tree[at] / 2] & mark); at = c->graph->tail[tree[at]]) {
        uint8_t *link = &c->links[tree[at] / 2];
        c->costs.rerouting += (*link & (OLD | NEW) ? -1 : 1) * c->slot->cost[tree[at]];
        *link |= mark;
    }
}

static void add_potential(struct candidate *c, int32_t member) {
    const int32_t *trees[] = {c->via, c->slot->shortest};
    for (int pass = 0; pass < 4; pass++) {
        const int32_t *tree = trees[pass % 2];
        for (int32_t at = member; tree[at] != DP_NONE; at = c->graph->tail[tree[at]]) {
            uint8_t *link = &c->links[tree[at] / 2];
            if (pass < 2) {
                *link ^= ON_ONE;
            } else if (*link & ON_ONE) {
                c->costs.potential_rerouting += *link & POTENTIAL ? 0 : c->slot->cost[tree[at]];
                *link = (*link & ~ON_ONE) | POTENTIAL;
            }
        }
    }
}

/* Definition 7: gives a member its path in another tree, as far as this one, and counts it. */
static void graft(struct candidate *c, const int32_t *tree, int32_t member) {
    const struct dp_slot *slot = c->slot;
    if (c->vertices[member] & COUNTED)
        return;
    c->vertices[member] |= COUNTED;
    for (int32_t at = member; at != slot->source && c->via[at] == DP_NONE;
         at = c->graph->tail[tree[at]])
        pay(c, c->arcs[c->count++] = c->via[at] = tree[at]);
    c->costs.budget += slot->distance[member] + slot->branch_weight;
    if (c->vertices[member] & STAYS) {
        mark_path(c, slot->before, member, OLD);
        mark_path(c, c->via, member, NEW);
    }
    add_potential(c, member);
}

/* The source is a branch node, unless the tree is empty. */
static struct dp_slot_costs costs_of(const struct candidate *c) {
    const struct dp_slot *slot = c->slot;
    struct dp_slot_costs costs = c->costs;
    costs.branches += c->count > 0;
    costs.rerouting = costs.rerouting > 1e-12 * costs.tree ? costs.rerouting : 0;
    costs.deposit = slot->deposit + costs.budget - costs.tree -
                    slot->branch_weight * costs.branches - slot->rerouting_weight * costs.rerouting;
    return costs;
}

static bool is_affordable(const struct candidate *c) {
    struct dp_slot_costs costs = costs_of(c);
    return costs.deposit + 1e-9 * (costs.budget + c->slot->deposit) >=
           c->slot->rerouting_weight * costs.potential_rerouting;
}

/* The paths of the `kept` nearest members that stay, and the reference tree's for some more. */
static void sprout(struct candidate *c, int32_t kept, int32_t stable) {
    start(c);
    for (int32_t i = 0; i < kept; i++)
        graft(c, c->slot->before, c->slot->members[i]);
    for (int32_t i = 0; i < stable; i++)
        graft(c, c->slot->shortest, c->slot->stable[i]);
}

static void attach_rest(struct candidate *c, bool spanning) {
    const struct dp_slot *slot = c->slot;
    int32_t paid = c->count;
    if (spanning)
        c->count = dp_span(&c->spanner, slot->cost, slot->source, slot->members, slot->member_count,
                           c->via, c->arcs, c->count);
    for (; paid < c->count; paid++)
        pay(c, c->arcs[paid]);
    for (int32_t i = 0; i < slot->member_count; i++)
        graft(c, slot->shortest, slot->members[i]);
}

/* Many candidates are the same by now, and would end the same. */
static bool is_repeated(struct candidate *c) {
    bool same = c->count == c->last_count;
    for (int32_t i = 0; same && i < c->count; i++)
        same = c->last_via[c->graph->head[c->arcs[i]]] == c->arcs[i];
    if (!same)
        memcpy(c->last_via, c->via, c->graph->vertex_count * sizeof *c->via);
    c->last_count = c->count;
    return same;
}

/* Procedure 5. False if the candidate is discarded. */
static bool patch(struct candidate *c, int32_t kept) {
    const struct dp_slot *slot = c->slot;
    int32_t stable = 0;
    sprout(c, kept, 0);
    for (int32_t i = 0; i < slot->stable_count; i++) {
        graft(c, slot->shortest, slot->stable[i]);
        stable = is_affordable(c) ? i + 1 : stable;
    }
    if (stable < slot->stable_count)
        sprout(c, kept, stable);
    if (is_repeated(c))
        return false;
    attach_rest(c, true);
    if (is_affordable(c))
        return true;
    sprout(c, kept, stable);
    attach_rest(c, false);
    return !kept || is_affordable(c); /* Lemma 1 */
}

static void keep(const struct candidate *c, int32_t *tree, struct dp_slot_costs *costs) {
    memcpy(tree, c->via, c->graph->vertex_count * sizeof *tree);
    *costs = costs_of(c);
}

/* Procedure 6. The last deposit is left out of the score, where it would only drown the rest.
 * Each candidate takes a search, so a group beyond the paper's size gets fewer, evenly spaced. */
static void obsta(struct candidate *c, int32_t *tree, struct dp_slot_costs *costs) {
    const struct dp_slot *slot = c->slot;
    double best = -INFINITY, weight = slot->deposit_weight;
    int64_t last = slot->staying_count;
    if (last > PAPERS_MEMBERS)
        last = (int64_t)fmax(FEWEST_CANDIDATES, PAPERS_MEMBERS * PAPERS_MEMBERS / last);
    for (int64_t i = 0; i <= last; i++) {
        if (!patch(c, i ? (int32_t)(i * slot->staying_count / last) : 0))
            continue;
        struct dp_slot_costs own = costs_of(c);
        double score = weight * (own.deposit - slot->deposit) -
                       (1 - weight) * slot->rerouting_weight * own.potential_rerouting;
        if (score >= best) {
            best = score;
            keep(c, tree, costs);
        }
    }
}

/* Joins the new members to what is left of the last tree, and improves that by local search. */
static bool discounted(struct candidate *c, double *price, int32_t *tree) {
    const struct dp_slot *slot = c->slot;
    sprout(c, slot->staying_count, 0);
    memcpy(price, slot->cost, c->graph->arc_count * sizeof *price);
    for (int32_t i = 0; i < c->count; i++)
        price[c->arcs[i]] = price[c->arcs[i] ^ 1] *= slot->discount;
    attach_rest(c, true);
    memcpy(tree, c->via, c->graph->vertex_count * sizeof *tree);
    const struct dp_demand demand = {
        c->graph, price, price, INFINITY, slot->source, slot->member_count, slot->members};
    if (!dp_steiner_improve(&demand, MOST_MOVES, slot->number, tree))
        return false;
    start(c);
    for (int32_t i = 0; i < slot->member_count; i++)
        graft(c, tree, slot->members[i]);
    return true;
}

bool dp_online_step(const struct dp_slot *slot, enum dp_online_method method, int32_t *tree,
                    struct dp_slot_costs *costs) {
    const int32_t size = slot->graph->vertex_count;
    struct dp_arena arena = {0};
    struct candidate c = {.slot = slot, .graph = slot->graph, .last_count = DP_NONE};
    DP_TAKE(&arena, c.via, size);
    DP_TAKE(&arena, c.last_via, size);
    DP_TAKE(&arena, c.children, size);
    DP_TAKE(&arena, c.arcs, size);
    DP_TAKE(&arena, c.vertices, size);
    DP_TAKE(&arena, c.links, slot->graph->arc_count / 2);
    double *price;
    DP_TAKE(&arena, price, slot->graph->arc_count);
    dp_spanner_init(&c.spanner, c.graph, &arena);
    if (!arena.failed) {
        memset(c.via, DP_NONE, size * sizeof *c.via);
        if (method == DP_OBSTA) {
            obsta(&c, tree, costs);
        } else if (method == DP_DISCOUNTED) {
            arena.failed = !discounted(&c, price, tree);
            keep(&c, tree, costs);
        } else {
            start(&c);
            attach_rest(&c, method == DP_STEINER);
            keep(&c, tree, costs);
        }
    }
    dp_arena_free(&arena);
    return !arena.failed;
}
