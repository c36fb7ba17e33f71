#include "graph/segments.h"

#include <stdlib.h>
#include <string.h>

struct pair {
    int32_t *stored, *spare;
    uint64_t round;
};

struct dp_segments {
    struct dp_arena arena;
    const struct dp_graph *graph;
    int32_t most, longest;
    struct pair *pairs;
    /* Scratch. A path is its length and then its arcs. */
    int32_t *list, size;          /* the list that is being made */
    int32_t *candidates, waiting; /* Yen's: paths, one in each row of vertex_count */
    int32_t *path, *via, *queue;
    uint64_t *visit, *closed, stamp; /* vertices and arcs that are out, if they have the stamp */
    int8_t *flow;
    const double *price; /* or NULL */
};

struct dp_segments *dp_segments_new(const struct dp_graph *graph, int32_t most, int32_t longest) {
    struct dp_segments *store = calloc(1, sizeof *store);
    if (!store)
        return NULL;
    size_t nodes = graph->vertex_count;
    *store = (struct dp_segments){.graph = graph, .most = most, .longest = longest};
    DP_TAKE(&store->arena, store->pairs, nodes * nodes);
    DP_TAKE(&store->arena, store->list, most * nodes + graph->arc_count + 1);
    DP_TAKE(&store->arena, store->candidates, most * nodes);
    DP_TAKE(&store->arena, store->path, nodes);
    DP_TAKE(&store->arena, store->via, nodes);
    DP_TAKE(&store->arena, store->queue, nodes);
    DP_TAKE(&store->arena, store->visit, nodes);
    DP_TAKE(&store->arena, store->closed, graph->arc_count);
    DP_TAKE(&store->arena, store->flow, graph->arc_count);
    if (!store->arena.failed)
        return store;
    dp_segments_free(store);
    return NULL;
}

void dp_segments_free(struct dp_segments *store) {
    size_t nodes = store->graph->vertex_count;
    for (size_t i = 0; store->pairs && i < nodes * nodes; i++) {
        free(store->pairs[i].stored);
        free(store->pairs[i].spare);
    }
    dp_arena_free(&store->arena);
    free(store);
}

/* Breadth first, past what has the stamp, along arcs that are `flowing` or not. Puts the way behind
 * the first `kept` arcs of `path`. */
static bool find(struct dp_segments *store, int32_t from, int32_t to, int32_t kept, bool flowing) {
    const struct dp_graph *graph = store->graph;
    int32_t *queue = store->queue, count = 1;
    store->visit[queue[0] = from] = store->stamp;
    for (int32_t next = 0; store->visit[to] != store->stamp; next++) {
        if (next == count)
            return false;
        DP_FOR_ARCS (graph, queue[next], arc) {
            int32_t head = graph->head[arc];
            bool open = !store->price || store->price[arc] < INFINITY || store->flow[arc] < 0;
            if (store->visit[head] != store->stamp && store->closed[arc] != store->stamp && open &&
                (store->flow[arc] > 0) == flowing) {
                store->visit[queue[count++] = head] = store->stamp;
                store->via[head] = arc;
            }
        }
    }
    int32_t length = kept;
    for (int32_t at = to; at != from; at = graph->tail[store->via[at]])
        length++;
    store->path[0] = length;
    for (int32_t at = to; at != from; at = graph->tail[store->via[at]])
        store->path[length--] = store->via[at];
    return true;
}

static size_t size_of(const int32_t *path) { return (path[0] + 1) * sizeof *path; }

static bool same(const int32_t *one, const int32_t *other) {
    return one[0] == other[0] && !memcmp(one, other, size_of(one));
}

static void add(struct dp_segments *store, const int32_t *path) {
    for (int32_t at = 0; at < store->size; at += store->list[at] + 1)
        if (same(store->list + at, path))
            return;
    memcpy(store->list + store->size, path, size_of(path));
    store->size += path[0] + 1;
}

static int32_t *candidate(const struct dp_segments *store, int32_t index) {
    return store->candidates + (size_t)index * store->graph->vertex_count;
}

/* Keeps the shortest candidates, with the shortest of all last. */
static void propose(struct dp_segments *store) {
    int32_t place = 0;
    for (int32_t i = 0; i < store->waiting; i++) {
        if (same(candidate(store, i), store->path))
            return;
        place += candidate(store, i)[0] > store->path[0];
    }
    if (store->waiting < store->most) {
        for (int32_t i = store->waiting++; i > place; i--)
            memcpy(candidate(store, i), candidate(store, i - 1), size_of(candidate(store, i - 1)));
    } else if (place--) {
        for (int32_t i = 0; i < place; i++)
            memcpy(candidate(store, i), candidate(store, i + 1), size_of(candidate(store, i + 1)));
    } else {
        return;
    }
    memcpy(candidate(store, place), store->path, size_of(store->path));
}

/* Yen, 1971. The shortest is kept however long it is. */
static void add_shortest(struct dp_segments *store, int32_t from, int32_t to) {
    const struct dp_graph *graph = store->graph;
    store->waiting = 0;
    store->stamp++;
    if (find(store, from, to, 0, false))
        propose(store);
    for (int32_t count = 1; store->waiting; count++) {
        const int32_t *last = store->list + store->size;
        add(store, candidate(store, --store->waiting));
        if (count == store->most)
            return;
        for (int32_t kept = 0; kept < last[0]; kept++) {
            store->stamp++;
            for (const int32_t *one = store->list; one <= last; one += one[0] + 1)
                if (one[0] > kept && !memcmp(one + 1, last + 1, kept * sizeof *one))
                    store->closed[one[kept + 1]] = store->stamp;
            for (int32_t i = 1; i <= kept; i++)
                store->visit[graph->tail[store->path[i] = last[i]]] = store->stamp;
            if (find(store, graph->tail[last[kept + 1]], to, kept, false) &&
                store->path[0] <= store->longest)
                propose(store);
        }
    }
}

static void push(struct dp_segments *store, int8_t amount) {
    for (int32_t i = 1; i <= store->path[0]; i++) {
        store->flow[store->path[i]] += amount;
        store->flow[store->graph->reverse[store->path[i]]] -= amount;
    }
}

/* Edmonds and Karp's flow, taken apart into paths. */
static void add_disjoint(struct dp_segments *store, int32_t from, int32_t to) {
    for (store->stamp++; find(store, from, to, 0, false); store->stamp++)
        push(store, 1);
    for (store->stamp++; find(store, from, to, 0, true); store->stamp++) {
        push(store, -1);
        add(store, store->path);
    }
    memset(store->flow, 0, store->graph->arc_count);
}

static int32_t *generate(struct dp_segments *store, int32_t from, int32_t to, const double *price) {
    store->price = price;
    store->size = 0;
    add_shortest(store, from, to);
    if (store->size && from != to)
        add_disjoint(store, from, to);
    store->list[store->size++] = DP_NONE;
    int32_t *list = malloc(store->size * sizeof *list);
    return list ? memcpy(list, store->list, store->size * sizeof *list) : NULL;
}

static struct pair *pair_of(struct dp_segments *store, int32_t from, int32_t to) {
    return &store->pairs[(size_t)from * store->graph->vertex_count + to];
}

const int32_t *dp_segments_between(struct dp_segments *store, int32_t from, int32_t to) {
    struct pair *pair = pair_of(store, from, to);
    return pair->stored ? pair->stored : (pair->stored = generate(store, from, to, NULL));
}

const int32_t *dp_segments_spare(struct dp_segments *store, int32_t from, int32_t to,
                                 const double *price, uint64_t round) {
    struct pair *pair = pair_of(store, from, to);
    if (!pair->spare || pair->round != round) {
        free(pair->spare);
        pair->spare = generate(store, from, to, price);
        pair->round = round;
    }
    return pair->spare;
}
