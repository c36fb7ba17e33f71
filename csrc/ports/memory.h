/* Ports in memory: frames come from the caller, and what is sent is written to a log. */
#pragma once
#include "core/worker.h"

/* In the log each is followed by its frame. */
struct dp_record {
    uint64_t time;
    uint32_t port, length;
};

struct dp_log {
    uint8_t *bytes;
    size_t used, capacity;
};

void dp_memory_attach(struct dp_port *port, struct dp_log *log);
void dp_log_destroy(struct dp_log *log);

/* `bytes` holds the frames back to back, each behind a virtio header if `virtio` is set. */
void dp_memory_receive(struct dp_worker *worker, struct dp_port *port, const char *bytes,
                       const uint32_t *lengths, size_t count, bool virtio);
