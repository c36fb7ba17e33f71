/* Directed graphs for the planners. The caller owns every array. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { DP_NONE = -1, DP_NO_TREE = -1, DP_NO_MEMORY = -2 };

struct dp_graph {
    int32_t vertex_count, arc_count;
    const int32_t *tail, *head;
    const int32_t *reverse; /* the arc that leads back, or DP_NONE */
    /* The arcs that leave vertex v are those in `out` from first[v] up to first[v + 1]. */
    const int32_t *first, *out;
};

/* A tree is wanted from the source to all terminals. */
struct dp_demand {
    const struct dp_graph *graph;
    const double *price; /* by arc: not negative, and infinite if it may not be used */
    const double *delay; /* by arc */
    double max_delay;
    int32_t source, terminal_count;
    const int32_t *terminals;
};

/* Fills in each vertex's distance, and the arc by which it is reached. False without memory. */
bool dp_shortest_paths(const struct dp_graph *graph, const double *length, int32_t source,
                       double *distance, int32_t *via);

/* C only. */
#include <math.h>

/* Is `value` below `bound` by more than rounding? */
static inline bool dp_below(double value, double bound) { return value < bound * (1 - 1e-11); }

/* Memory that is freed all at once, and checked once. */
struct dp_arena {
    struct dp_block *last;
    bool failed;
};

void *dp_arena_take(struct dp_arena *arena, size_t count, size_t size);
void dp_arena_free(struct dp_arena *arena);
#define DP_TAKE(arena, array, count) ((array) = dp_arena_take(arena, count, sizeof *(array)))

/* Dijkstra's search, to which sources may be added while it runs. */
struct dp_search {
    const struct dp_graph *graph;
    double *distance;
    int32_t *via;
    int32_t *heap, *place, queued; /* places count from 1 */
    int32_t *seen, seen_count;
};

void dp_search_init(struct dp_search *search, const struct dp_graph *graph, struct dp_arena *arena);
void dp_search_reset(struct dp_search *search);

/* Queues the vertex, if this is a shorter way to it. */
void dp_search_offer(struct dp_search *search, int32_t vertex, double distance, int32_t via);

/* Offers the vertices behind its arcs. */
void dp_search_expand(struct dp_search *search, int32_t vertex, const double *length);

/* The nearest vertex in the queue, or DP_NONE. */
int32_t dp_search_next(struct dp_search *search);

/* A whole search from one source. */
void dp_search_from(struct dp_search *search, int32_t source, const double *length);

#define DP_FOR_ARCS(graph, vertex, arc)                                                            \
    for (int32_t at_ = (graph)->first[vertex], end_ = (graph)->first[(vertex) + 1], arc;           \
         at_ < end_ && (arc = (graph)->out[at_], true); at_++)
