#include "graph/graph.h"

#include <stdlib.h>
#include <string.h>

struct dp_block {
    struct dp_block *before;
    max_align_t bytes[];
};

void *dp_arena_take(struct dp_arena *arena, size_t count, size_t size) {
    struct dp_block *block = calloc(1, sizeof *block + count * size);
    if (!block) {
        arena->failed = true;
        return NULL;
    }
    block->before = arena->last;
    arena->last = block;
    return block->bytes;
}

void dp_arena_free(struct dp_arena *arena) {
    for (struct dp_block *block = arena->last, *before; block; block = before) {
        before = block->before;
        free(block);
    }
}

void dp_search_init(struct dp_search *search, const struct dp_graph *graph,
                    struct dp_arena *arena) {
    *search = (struct dp_search){.graph = graph};
    DP_TAKE(arena, search->distance, graph->vertex_count);
    DP_TAKE(arena, search->via, graph->vertex_count);
    DP_TAKE(arena, search->heap, graph->vertex_count + 1);
    DP_TAKE(arena, search->place, graph->vertex_count);
    DP_TAKE(arena, search->seen, graph->vertex_count);
    for (int32_t vertex = 0; !arena->failed && vertex < graph->vertex_count; vertex++) {
        search->distance[vertex] = INFINITY;
        search->via[vertex] = DP_NONE;
    }
}

void dp_search_reset(struct dp_search *search) {
    while (search->seen_count) {
        int32_t vertex = search->seen[--search->seen_count];
        search->distance[vertex] = INFINITY;
        search->via[vertex] = DP_NONE;
        search->place[vertex] = 0;
    }
    search->queued = 0;
}

static void put(struct dp_search *search, int32_t vertex, int32_t place) {
    search->heap[place] = vertex;
    search->place[vertex] = place;
}

void dp_search_offer(struct dp_search *search, int32_t vertex, double distance, int32_t via) {
    if (distance >= search->distance[vertex])
        return;
    if (search->distance[vertex] == INFINITY)
        search->seen[search->seen_count++] = vertex;
    search->distance[vertex] = distance;
    search->via[vertex] = via;
    int32_t place = search->place[vertex] ? search->place[vertex] : ++search->queued;
    for (; place > 1 && search->distance[search->heap[place / 2]] > distance; place /= 2)
        put(search, search->heap[place / 2], place);
    put(search, vertex, place);
}

void dp_search_expand(struct dp_search *search, int32_t vertex, const double *length) {
    DP_FOR_ARCS (search->graph, vertex, arc)
        dp_search_offer(search, search->graph->head[arc], search->distance[vertex] + length[arc],
                        arc);
}

int32_t dp_search_next(struct dp_search *search) {
    if (!search->queued)
        return DP_NONE;
    const double *distance = search->distance;
    const int32_t *heap = search->heap;
    int32_t nearest = heap[1], last = heap[search->queued--], place = 1;
    for (int32_t child; (child = 2 * place) <= search->queued; place = child) {
        child += child < search->queued && distance[heap[child + 1]] < distance[heap[child]];
        if (distance[heap[child]] >= distance[last])
            break;
        put(search, heap[child], place);
    }
    put(search, last, place);
    search->place[nearest] = 0;
    return nearest;
}

void dp_search_from(struct dp_search *search, int32_t source, const double *length) {
    dp_search_reset(search);
    dp_search_offer(search, source, 0, DP_NONE);
    for (int32_t vertex; (vertex = dp_search_next(search)) != DP_NONE;)
        dp_search_expand(search, vertex, length);
}

bool dp_shortest_paths(const struct dp_graph *graph, const double *length, int32_t source,
                       double *distance, int32_t *via) {
    struct dp_arena arena = {0};
    struct dp_search search;
    dp_search_init(&search, graph, &arena);
    if (!arena.failed) {
        dp_search_from(&search, source, length);
        memcpy(distance, search.distance, graph->vertex_count * sizeof *distance);
        memcpy(via, search.via, graph->vertex_count * sizeof *via);
    }
    dp_arena_free(&arena);
    return !arena.failed;
}
