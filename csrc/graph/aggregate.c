#include "graph/aggregate.h"
#include "core/hash.h"

#include <stdlib.h>
#include <string.h>

/* A way to a vertex. A vertex has a further one only if that is quicker, with more new arcs. */
struct label {
    int32_t vertex, arc, parent;
    double delay;
};

struct aggregator {
    const struct dp_pairs *pairs;
    const struct dp_graph *graph;
    struct dp_search search;
    double *length; /* by arc: its delay if it is installed, else infinity */
    int32_t installed;
    int32_t *first_pair; /* by vertex */
    bool *covered;       /* by pair */
    /* By source, a bit for each arc of some paths that meet its bounds. */
    uint64_t *proofs;
    size_t words;
    struct label *labels;
    int32_t label_count, label_room, *parent;
    int32_t *changed, change_count; /* the arcs that a move has switched, in order */
    bool *barred;                   /* by arc: a move has taken it out */
    uint64_t work, random;
    bool failed;
};

static bool is_installed(const struct aggregator *a, int32_t arc) {
    return a->length[arc] < INFINITY;
}

static void toggle(struct aggregator *a, int32_t arc) {
    a->installed += is_installed(a, arc) ? -1 : 1;
    a->length[arc] = is_installed(a, arc) ? INFINITY : a->pairs->delay[arc];
}

static bool needs(const struct aggregator *a, int32_t source, int32_t arc) {
    return a->proofs[source * a->words + arc / 64] >> arc % 64 & 1;
}

/* The aggregation step: finds which of a source's pairs the installed arcs serve. If all, their
 * paths become its proof. */
static bool cover(struct aggregator *a, int32_t source) {
    const struct dp_pairs *pairs = a->pairs;
    bool all = true;
    dp_search_from(&a->search, source, a->length);
    a->work += a->graph->arc_count;
    for (int32_t i = a->first_pair[source]; i < a->first_pair[source + 1]; i++)
        all &= a->covered[i] =
            !dp_below(pairs->bound[i], a->search.distance[pairs->destination[i]]);
    if (!all)
        return false;
    uint64_t *proof = memset(a->proofs + source * a->words, 0, a->words * sizeof *proof);
    for (int32_t i = a->first_pair[source]; i < a->first_pair[source + 1]; i++)
        for (int32_t arc = a->search.via[pairs->destination[i]];
             arc != DP_NONE && !needs(a, source, arc); arc = a->search.via[a->graph->tail[arc]])
            proof[arc / 64] |= UINT64_C(1) << arc % 64;
    return true;
}

static void offer_from(struct aggregator *a, int32_t number, bool installed, double bound) {
    const struct label label = a->labels[number];
    DP_FOR_ARCS (a->graph, label.vertex, arc) {
        int32_t head = a->graph->head[arc];
        double delay = label.delay + a->pairs->delay[arc];
        if (is_installed(a, arc) == installed && !a->barred[arc] &&
            delay < a->search.distance[head] && !dp_below(bound, delay)) {
            dp_search_offer(&a->search, head, delay, arc);
            a->parent[head] = number;
        }
    }
}

static bool add_label(struct aggregator *a, int32_t vertex) {
    if (a->label_count == a->label_room) {
        a->label_room = 2 * a->label_room + a->graph->vertex_count;
        struct label *more = realloc(a->labels, a->label_room * sizeof *more);
        if ((a->failed |= !more))
            return false;
        a->labels = more;
    }
    a->labels[a->label_count++] = (struct label){vertex, a->search.via[vertex], a->parent[vertex],
                                                 a->search.distance[vertex]};
    return true;
}

static void record(struct aggregator *a, int32_t arc) {
    toggle(a, arc);
    a->changed[a->change_count++] = arc;
}

/* The composition step: installs the path with the fewest new arcs, and then the least delay. Round
 * n of the search finds the quickest ways that have n new arcs. */
static bool compose(struct aggregator *a, int32_t pair) {
    const double bound = a->pairs->bound[pair];
    dp_search_reset(&a->search);
    dp_search_offer(&a->search, a->pairs->source[pair], 0, DP_NONE);
    a->label_count = 0;
    while (a->search.queued) {
        int32_t first = a->label_count;
        a->work += a->graph->arc_count;
        for (int32_t vertex; (vertex = dp_search_next(&a->search)) != DP_NONE;) {
            if (!add_label(a, vertex))
                return false;
            if (vertex != a->pairs->destination[pair]) {
                offer_from(a, a->label_count - 1, true, bound);
                continue;
            }
            for (struct label *at = &a->labels[a->label_count - 1]; at->arc != DP_NONE;
                 at = &a->labels[at->parent])
                if (!is_installed(a, at->arc))
                    record(a, at->arc);
            return true;
        }
        for (int32_t number = first; number < a->label_count; number++)
            offer_from(a, number, false, bound);
    }
    return false;
}

static void heuristic(struct aggregator *a) {
    const struct dp_pairs *pairs = a->pairs;
    for (int32_t i = 0; i < pairs->count && !a->failed; i++) {
        int32_t pair = pairs->order[i];
        if (!a->covered[pair] && !cover(a, pairs->source[pair]) && !a->covered[pair])
            compose(a, pair);
    }
}

static void drop_if_spare(struct aggregator *a, int32_t arc) {
    if (!is_installed(a, arc))
        return;
    record(a, arc);
    for (int32_t source = 0; source < a->graph->vertex_count; source++)
        if (needs(a, source, arc) && !cover(a, source)) {
            toggle(a, a->changed[--a->change_count]);
            return;
        }
}

static bool is_broken(const struct aggregator *a, int32_t source) {
    for (int32_t i = 0; i < a->change_count; i++)
        if (!is_installed(a, a->changed[i]) && needs(a, source, a->changed[i]))
            return true;
    return false;
}

static int32_t pick(struct aggregator *a, int32_t count) {
    return (int32_t)(dp_chance(&a->random) * count);
}

/* Composes paths for what the changes have broken. Gives up at `most` arcs. */
static bool fix(struct aggregator *a, int32_t most) {
    const int32_t size = a->graph->vertex_count, start = pick(a, size);
    for (int32_t turn = 0; turn < size; turn++) {
        int32_t source = (start + turn) % size, first = a->first_pair[source];
        while (is_broken(a, source) && !cover(a, source)) {
            int32_t count = a->first_pair[source + 1] - first, pair = pick(a, count);
            while (a->covered[first + pair])
                pair = (pair + 1) % count;
            if (!compose(a, first + pair) || a->installed >= most)
                return false;
        }
    }
    return true;
}

/* Takes out a few arcs around a node, fixes, and drops what the new arcs have made spare. That
 * stays unless it has more arcs. */
static void move(struct aggregator *a) {
    const struct dp_graph *graph = a->graph;
    const int32_t before = a->installed, vertex = graph->tail[pick(a, graph->arc_count)];
    a->change_count = 0;
    a->work += graph->vertex_count;
    DP_FOR_ARCS (graph, vertex, out) {
        int32_t arc = pick(a, 2) ? out : graph->reverse[out];
        if (is_installed(a, arc) && (!a->change_count || pick(a, 2))) {
            record(a, arc);
            a->barred[arc] = true;
        }
    }
    const int32_t taken = a->change_count;
    bool whole = fix(a, before + 4);
    for (int32_t i = taken, added = a->change_count; whole && i < added; i++) {
        int32_t arc = a->changed[i];
        DP_FOR_ARCS (graph, graph->tail[arc], other)
            if (other != arc)
                drop_if_spare(a, other);
        DP_FOR_ARCS (graph, graph->head[arc], other)
            drop_if_spare(a, graph->reverse[other]);
    }
    for (int32_t i = 0; i < taken; i++)
        a->barred[a->changed[i]] = false;
    if (whole && a->installed <= before)
        return;
    for (int32_t i = 0; i < a->change_count; i++)
        toggle(a, a->changed[i]);
    for (int32_t source = 0; source < graph->vertex_count; source++)
        if (is_broken(a, source))
            cover(a, source);
}

static void sweep(struct aggregator *a, uint64_t until) {
    for (int32_t arc = 0; arc < a->graph->arc_count && a->work < until; arc++) {
        a->change_count = 0;
        drop_if_spare(a, arc);
    }
}

static void improve(struct aggregator *a, uint64_t effort) {
    for (int32_t source = 0; source < a->graph->vertex_count; source++)
        cover(a, source);
    a->work = 0;
    sweep(a, effort);
    while (a->work < effort * 0.8 && !a->failed)
        move(a);
    sweep(a, a->work + effort / 5);
}

bool dp_aggregate(const struct dp_pairs *pairs, uint64_t effort, uint64_t seed, int32_t *used) {
    const struct dp_graph *graph = pairs->graph;
    struct dp_arena arena = {0};
    struct aggregator a = {
        .pairs = pairs, .graph = graph, .words = graph->arc_count / 64 + 1, .random = seed};
    dp_search_init(&a.search, graph, &arena);
    DP_TAKE(&arena, a.length, graph->arc_count);
    DP_TAKE(&arena, a.barred, graph->arc_count);
    DP_TAKE(&arena, a.changed, 2 * (size_t)graph->arc_count + 1);
    DP_TAKE(&arena, a.first_pair, graph->vertex_count + 1);
    DP_TAKE(&arena, a.parent, graph->vertex_count);
    DP_TAKE(&arena, a.covered, pairs->count);
    DP_TAKE(&arena, a.proofs, graph->vertex_count * a.words);
    if (!arena.failed) {
        for (int32_t arc = 0; arc < graph->arc_count; arc++)
            a.length[arc] = INFINITY;
        for (int32_t i = 0; i < pairs->count; i++)
            a.first_pair[pairs->source[i] + 1]++;
        for (int32_t vertex = 0; vertex < graph->vertex_count; vertex++)
            a.first_pair[vertex + 1] += a.first_pair[vertex];
        heuristic(&a);
        if (effort && a.installed && !a.failed)
            improve(&a, effort);
        for (int32_t arc = 0; arc < graph->arc_count; arc++)
            used[arc] = is_installed(&a, arc);
    }
    free(a.labels);
    dp_arena_free(&arena);
    return !arena.failed && !a.failed;
}
