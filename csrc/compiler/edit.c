/* Adds bytes and layers to a frame, and takes them out. */
#include "compiler/verdicts.h"

/* Moves the first `offset` bytes, so that `removed` bytes behind them become `added`. */
static bool move_front(struct dp_layers *p, size_t offset, size_t removed, size_t added) {
    struct dp_frame *frame = p->frame;
    p->changes |= DP_NEW_FIELD | DP_NEW_STRUCTURE;
    if (offset + removed == frame->length && offset + added <= DP_SMALL_FRAME &&
        frame->data <= p->worker->pool.memory + frame->buffer + DP_HEADROOM) {
        ASAN_UNPOISON_MEMORY_REGION(frame->data, offset + added);
        frame->length = (uint32_t)(offset + added);
        return true;
    }
    if (added > removed && !dp_has_room(p->worker, frame, added - removed))
        return false;
    if (added != removed)
        frame->data = memmove(p->data + removed - added, p->data, offset);
    frame->length += (uint32_t)(added - removed);
    p->data = frame->data;
    return true;
}

static void find_end(struct dp_layers *p) {
    p->starts[p->count + 1] = p->starts[p->count];
    p->end = p->starts[dp_first(p->masks[DP_PADDING] | 1u << p->count)];
}

uint8_t *dp_splice_any(struct dp_layers *p, int64_t layer, size_t offset, size_t removed,
                       size_t added) {
    dp_will_change(p, layer, false);
    if (!move_front(p, p->starts[layer] + offset, removed, added))
        return NULL;
    for (size_t later = (size_t)layer + 1; later <= p->count; later++)
        p->starts[later] += (uint32_t)(added - removed);
    find_end(p);
    return dp_header(p, layer) + offset;
}

/* The layers from `from` on get the indexes from `to` on, and start `growth` bytes later. */
static void renumber(struct dp_layers *p, size_t from, size_t to, uint32_t growth) {
    const size_t count = p->count - from;
    const uint32_t front = (1u << (from < to ? from : to)) - 1;
    memmove(p->starts + to, p->starts + from, (count + 1) * sizeof *p->starts);
    memmove(p->segments + to, p->segments + from, count * sizeof *p->segments);
    memmove(p->former + to, p->former + from, count * sizeof *p->former);
    for (size_t i = 0; i <= count; i++)
        p->starts[to + i] += growth;
    for (size_t i = 0; i < p->kind_count; i++)
        p->masks[i] = (p->masks[i] & front) | p->masks[i] >> from << to;
    p->count = (uint32_t)(to + count);
}

void dp_remove_layers(struct dp_layers *p, int64_t first, int64_t end) {
    if (first >= end)
        return;
    uint32_t size = p->starts[end] - p->starts[first];
    dp_will_change(p, first - 1, false);
    move_front(p, p->starts[first], size, 0);
    renumber(p, (size_t)end, (size_t)first, -size);
    find_end(p);
}

bool dp_insert_layer(struct dp_layers *p, int64_t layer, int kind, int role, const uint8_t *bytes,
                     size_t size) {
    const uint32_t start = p->starts[layer];
    dp_will_change(p, layer - 1, false);
    if (p->count == DP_MAX_LAYERS || !move_front(p, start, 0, size))
        return false;
    memcpy(p->data + start, bytes, size);
    renumber(p, (size_t)layer, (size_t)layer + 1, (uint32_t)size);
    p->masks[kind] |= 1u << layer;
    p->masks[role] |= 1u << layer;
    p->masks[DP_SUMMED] |= 1u << layer;
    p->former[layer] = (struct dp_former){.size = (uint32_t)size};
    find_end(p);
    return true;
}

bool dp_copy_layers(struct dp_layers *copy, struct dp_layers *p) {
    struct dp_frame *frame = dp_clone(p->worker, p->frame);
    if (!frame)
        return false;
    dp_list_add(&p->copies, frame);
    *copy = *p;
    copy->self = copy;
    copy->frame = frame;
    copy->data = frame->data;
    return true;
}

void dp_drop_raised(struct dp_worker *worker, struct dp_frame *frame, struct dp_list copies,
                    const char *cause) {
    const union dp_argument *argument = dp_argument(worker, frame);
    while (copies.count)
        dp_consume(worker, dp_list_take(&copies));
    DP_TRACE(worker, frame, "raised in %s", cause);
    __atomic_store_n((const char **)argument[1].pointer, cause, __ATOMIC_RELAXED); /* for the log */
    dp_drop(worker, frame, argument[0].pointer);
}

void dp_pass_slowly(struct dp_worker *worker, struct dp_frame *frame, bool new_destination) {
    dp_pass(worker, frame, new_destination);
}
