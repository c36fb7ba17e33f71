#include "ports/memory.h"
#include "ports/driver.h"

#include <stdlib.h>

static bool reserve(struct dp_log *log, size_t size) {
    if (log->used + size <= log->capacity)
        return true;
    uint8_t *bytes = realloc(log->bytes, 2 * (log->used + size));
    if (!bytes)
        return false;
    log->bytes = bytes;
    log->capacity = 2 * (log->used + size);
    return true;
}

static void write_to_log(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                         size_t count) {
    struct dp_log *log = port->driver;
    size_t done = 0;
    for (; done < count && reserve(log, sizeof(struct dp_record) + frames[done]->length); done++) {
        struct dp_record record = {worker->now, port->index, frames[done]->length};
        memcpy(log->bytes + log->used, &record, sizeof record);
        memcpy(log->bytes + log->used + sizeof record, frames[done]->data, record.length);
        log->used += sizeof record + record.length;
    }
    dp_sent(worker, port, frames, done);
    while (done < count)
        dp_unsent(worker, frames[done++], "port_full");
}

void dp_memory_attach(struct dp_port *port, struct dp_log *log) {
    port->transmit = write_to_log;
    port->driver = log;
}

void dp_log_destroy(struct dp_log *log) {
    free(log->bytes);
    *log = (struct dp_log){0};
}

static size_t take(struct dp_worker *worker, struct dp_port *port, const uint8_t *bytes,
                   size_t length, const struct dp_virtio *virtio, struct dp_frame **frames) {
    if (dp_is_oversize(virtio, length) && length <= DP_MAX_OVERSIZE)
        return dp_take_oversize(worker, port, memcpy(worker->pool.oversize, bytes, length), length,
                                virtio, frames);
    if (!(*frames = dp_driver_take(worker, port, length)))
        return 0;
    memcpy((*frames)->data, bytes, length);
    dp_virtio_read(*frames, virtio);
    return 1;
}

void dp_memory_receive(struct dp_worker *worker, struct dp_port *port, const char *bytes,
                       const uint32_t *lengths, size_t count, bool virtio) {
    struct dp_frame *frames[DP_BATCH + DP_MAX_PIECES];
    size_t taken = 0, skip = virtio ? sizeof(struct dp_virtio) : 0;
    for (size_t i = 0; i < count; bytes += lengths[i++]) {
        const uint8_t *start = (const uint8_t *)bytes + skip;
        struct dp_virtio header = {0};
        if (virtio)
            memcpy(&header, bytes, sizeof header);
        else if (worker->replaying)
            header = dp_virtio_infer(start, lengths[i], port->mtu);
        taken += take(worker, port, start, lengths[i] - skip, &header, frames + taken);
        if (taken >= DP_BATCH || i + 1 == count) {
            dp_receive_all(worker, port, frames, taken);
            taken = 0;
        }
    }
}
