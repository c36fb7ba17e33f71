#include "core/python.h"
#include "core/parse.h"
#include "core/plugin.h"

#include <sys/eventfd.h>

enum { MAX_WAITING = 2048, MAX_WAITING_LARGE = 64 };

static void describe_network(const uint8_t *pool, struct dp_batch *batch, size_t i,
                             const struct dp_frame *frame) {
    int64_t start = frame->data - pool;
    (dp_is_ipv6(frame) ? batch->ipv6 : batch->ipv4)[i] = start;
    if (dp_sound_srh(frame))
        batch->srh[i] = start + frame->routing;
    if (!(frame->flags & DP_LATE_FRAGMENT))
        batch->transport[i] = start + frame->transport;
    batch->protocol[i] = frame->protocol;
}

static void describe(struct dp_worker *worker, struct dp_batch *batch, struct dp_frame *frame) {
    const uint8_t *pool = worker->pool.memory;
    size_t i = batch->count++;
    batch->link = dp_is_at_hook(frame) || dp_is_at_ethertype(frame);
    if (dp_is_at_ethertype(frame))
        dp_push(frame, frame->link_length);
    batch->time = dp_time(worker);
    batch->frames[i] = frame;
    batch->floor[i] = (int64_t)frame->buffer + DP_LINK_ROOM;
    batch->start[i] = frame->data - pool;
    batch->end[i] = batch->start[i] + frame->length;
    batch->port[i] = frame->port;
    batch->ipv6[i] = batch->ipv4[i] = batch->srh[i] = batch->transport[i] = batch->protocol[i] = 0;
    batch->reason[i] = 0;
    if (!batch->link) {
        describe_network(pool, batch, i, frame);
        return;
    }
    struct dp_frame inner = *frame;
    if (dp_parse_ip_frame(&inner))
        describe_network(pool, batch, i, &inner);
}

static void finish(struct dp_worker *worker, const struct dp_batch *batch, size_t i) {
    struct dp_frame *frame = batch->frames[i];
    size_t length = frame->length;
    int64_t start = batch->start[i], end = frame->data - worker->pool.memory + frame->length;
    if (batch->reason[i]) {
        dp_drop(worker, frame, (const char *)batch->reason[i]);
    } else if (start < (int64_t)frame->buffer + DP_LINK_ROOM) {
        dp_drop(worker, frame, "no_headroom");
    } else if (start > end) {
        dp_drop(worker, frame, "truncated");
    } else if (!batch->link && worker->pool.memory + start == frame->data) {
        dp_continue(worker, frame);
    } else {
        frame->data = worker->pool.memory + start;
        frame->length = (uint32_t)(end - start);
        dp_go_on(worker, frame, length);
    }
}

static void finish_batch(struct dp_worker *worker, struct dp_batch *batch) {
    for (size_t i = 0; i < batch->count; i++)
        if (batch->frames[i])
            finish(worker, batch, i);
    batch->count = 0;
}

/* Takes the frames of the first one's action, and returns how many others there are. */
static size_t call_now(struct dp_worker *worker, const struct dp_python *python,
                       struct dp_frame **frames, size_t count) {
    struct dp_plugin *plugin = python->plugin;
    uint32_t action = frames[0]->action;
    size_t others = 0;
    for (size_t i = 0; i < count; i++) {
        if (frames[i]->action == action)
            describe(worker, &plugin->batch, frames[i]);
        else
            frames[others++] = frames[i];
    }
    plugin->batch.options = python->options;
    plugin->call(plugin->handle, &plugin->batch);
    finish_batch(worker, &plugin->batch);
    return others;
}

/* However many plugins are stuck, half of the buffers stay free for other traffic. */
static void enqueue(struct dp_worker *worker, struct dp_plugin *plugin, struct dp_frame *frame) {
    bool large = dp_is_large(&worker->pool, frame);
    if (plugin->waiting.count == MAX_WAITING ||
        (large && (plugin->waiting_large == MAX_WAITING_LARGE ||
                   worker->pool.large.count < worker->pool.large_count / 4)) ||
        worker->at_plugins >= worker->pool.small_count / 2) {
        plugin->refused++;
        dp_drop(worker, frame, plugin->busy);
        return;
    }
    plugin->waiting_large += large;
    worker->at_plugins++;
    dp_list_add(&plugin->waiting, frame);
    if (plugin->waiting.count == 1 && !plugin->batch.count)
        eventfd_write(plugin->wake, 1);
}

void dp_python_behaviour(struct dp_worker *worker, struct dp_frame **frames, size_t count) {
    while (count) {
        const struct dp_python *python = dp_argument(worker, frames[0]);
        if (python->plugin->call)
            count = call_now(worker, python, frames, count);
        else
            enqueue(worker, python->plugin, *frames++), count--;
    }
}

static struct dp_frame *dequeue(struct dp_worker *worker, struct dp_plugin *plugin) {
    struct dp_frame *frame = dp_list_take(&plugin->waiting);
    plugin->waiting_large -= dp_is_large(&worker->pool, frame);
    worker->at_plugins--;
    return frame;
}

void dp_python_take(struct dp_worker *worker, struct dp_plugin *plugin, size_t most) {
    struct dp_batch *batch = &plugin->batch;
    while (plugin->waiting.count && batch->count < most &&
           (!batch->count || plugin->waiting.first->action == batch->frames[0]->action)) {
        struct dp_frame *frame = dequeue(worker, plugin);
        const struct dp_action *action = &worker->actions[frame->action];
        const struct dp_python *python = action->argument;
        if (!frame->action) {
            dp_drop(worker, frame, "action_removed");
        } else if (action->next_hop ||
                   worker->behaviours[action->behaviour].function != dp_python_behaviour ||
                   python->plugin != plugin) { /* its route has changed meanwhile */
            dp_apply(worker, frame, frame->action);
        } else {
            batch->options = python->options;
            describe(worker, batch, frame);
        }
    }
    worker->at_plugins += batch->count;
}

void dp_python_finish(struct dp_worker *worker, struct dp_plugin *plugin) {
    worker->at_plugins -= plugin->batch.count;
    finish_batch(worker, &plugin->batch);
}

void dp_python_abandon(struct dp_worker *worker, struct dp_plugin *plugin) {
    while (plugin->waiting.count)
        dp_drop(worker, dequeue(worker, plugin), "action_removed");
}

void dp_python_emit(struct dp_worker *worker, const struct dp_frame *parent, const char *bytes,
                    size_t length, uint16_t port) {
    struct dp_frame *frame = parent ? dp_derive(worker, parent, length) : dp_make(worker, length);
    if (!frame)
        return;
    memcpy(frame->data, bytes, length);
    if (!parent) {
        frame->flags = DP_OURS | DP_HOP_COUNTED;
        frame->ethertype = DP_ETHERTYPE_IPV6;
    }
    if (port == DP_NO_PORT)
        dp_go_on(worker, frame, parent ? parent->length : length);
    else
        dp_send_frame(worker, frame, port);
}

void dp_python_hold(const struct dp_worker *worker, const struct dp_frame *frame, const char *label,
                    struct dp_held *held) {
    *held = (struct dp_held){*frame, *dp_original_of(&worker->pool, frame), label};
}

void dp_python_resume(struct dp_worker *worker, const struct dp_held *held, const char *bytes,
                      size_t length) {
    struct dp_frame *frame = dp_make(worker, length);
    if (!frame)
        return;
    dp_describe_like(frame, &held->frame);
    *dp_original_of(&worker->pool, frame) = held->original;
    memcpy(frame->data, bytes, length);
    frame->flags &= ~DP_TRACED;
    frame->owner = 0;
    if (worker->actions[frame->action].label == held->label)
        dp_go_on(worker, frame, held->frame.length);
    else
        dp_drop(worker, frame, "action_removed");
}

void dp_put_addresses(uint8_t *pool, const int64_t *headers, size_t count, size_t offset,
                      const void *addresses) {
    for (size_t i = 0; i < count; i++)
        if (headers[i])
            dp_store16(pool + headers[i] + offset,
                       dp_load16((const union dp_address *)addresses + i));
}

void dp_get_segments(const uint8_t *pool, const int64_t *headers, size_t count, const void *indexes,
                     void *addresses) {
    for (size_t i = 0; i < count; i++) {
        const struct dp_srh *srh = (const void *)(pool + headers[i]);
        uint64_t index = ((const uint64_t *)indexes)[i];
        bool exists = headers[i] && index <= srh->last_entry;
        dp_store16((union dp_address *)addresses + i,
                   dp_load16(exists ? (const void *)&srh->segments[index] : pool));
    }
}
