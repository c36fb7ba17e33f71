/* A queue that is bounded in packets, bytes and time. */
#include "core/offload.h"
#include "mobility/mobility.h"

/* When a frame began to wait is kept in front of it, where its Ethernet header will go. */
static uint64_t since(const struct dp_frame *frame) {
    uint64_t time;
    memcpy(&time, frame->data - sizeof time, sizeof time);
    return time;
}

static bool pool_has_room(const struct dp_worker *worker, const struct dp_buffers *shared,
                          bool large) {
    return shared->held[large] < (large ? worker->pool.large_count : worker->pool.small_count) / 2;
}

void dp_buffer_add(struct dp_worker *worker, struct dp_frame *frame, const void *context) {
    struct dp_buffer *buffer = (struct dp_buffer *)context;
    struct dp_buffers *shared = buffer->shared;
    bool large = dp_is_large(&worker->pool, frame), returned = frame->flags & DP_UNSENT;
    bool room = pool_has_room(worker, shared, large);
    if (!room && frame->flags & DP_GSO && large) {
        dp_to_wire(worker, frame, dp_buffer_add, buffer);
        return;
    }
    if (!room || buffer->frames.count + buffer->returned.count >= shared->packets ||
        buffer->bytes + frame->length > shared->bytes) {
        buffer->overflowed++;
        dp_drop(worker, frame, "migration_buffer_full");
        return;
    }
    bool again = returned && buffer->taken_at == worker->now && buffer->taken_since;
    uint64_t time = again ? buffer->taken_since - 1 : worker->now;
    memcpy(frame->data - sizeof time, &time, sizeof time);
    frame->flags &= ~DP_UNSENT;
    frame->link_length = 0;
    DP_TRACE(worker, frame, "buffered");
    dp_list_add(returned ? &buffer->returned : &buffer->frames, frame);
    buffer->bytes += frame->length;
    shared->held[large]++;
    shared->buffered += !again;
}

static struct dp_frame *take(struct dp_worker *worker, struct dp_buffer *buffer) {
    dp_list_prepend(&buffer->frames, &buffer->returned);
    struct dp_frame *frame = dp_list_take(&buffer->frames);
    if (frame) {
        buffer->bytes -= frame->length;
        buffer->shared->held[dp_is_large(&worker->pool, frame)]--;
    }
    return frame;
}

struct dp_frame *dp_buffer_take(struct dp_worker *worker, struct dp_buffer *buffer) {
    struct dp_frame *frame = take(worker, buffer);
    if (frame && (buffer->taken_at != worker->now || !buffer->taken_since)) {
        buffer->taken_at = worker->now;
        buffer->taken_since = since(frame) + 1;
    }
    return frame;
}

uint64_t dp_buffer_expire(struct dp_worker *worker, struct dp_buffer *buffer) {
    dp_list_prepend(&buffer->frames, &buffer->returned);
    while (buffer->frames.count) {
        uint64_t deadline = since(buffer->frames.first) + buffer->shared->nanoseconds;
        if (deadline > worker->now)
            return deadline;
        buffer->expired++;
        dp_drop(worker, take(worker, buffer), "migration_buffer_expired");
    }
    return DP_NEVER;
}

void dp_buffer_drop(struct dp_worker *worker, struct dp_buffer *buffer, const char *reason) {
    for (struct dp_frame *frame; (frame = take(worker, buffer));)
        dp_drop(worker, frame, reason);
}
