/* Ports on Linux interfaces, and the loop that serves them by the real clock. */
#pragma once
#include "core/worker.h"

enum { DP_RING_SLOT = 2048, DP_RING_SLOTS = 1024, DP_RING_BLOCK = 65536 };

struct dp_driver {
    int fd; /* -1 once the interface is gone */
    /* Fills `frames` with up to DP_BATCH that have arrived. */
    size_t (*receive)(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames);
    uint8_t *ring;
    size_t slot;
};

/* `fd` is a bound packet socket with virtio headers, and `ring` its mapped TPACKET_V2 ring. */
void dp_packet_attach(struct dp_port *port, struct dp_driver *driver, int fd, uint8_t *ring);

/* `fd` is a non-blocking TAP with virtio headers. */
void dp_tap_attach(struct dp_port *port, struct dp_driver *driver, int fd);

/* Forwards until one of `fds` can be read, or CLOCK_MONOTONIC reaches `until`. Sleeps when idle. */
void dp_live_run(struct dp_worker *worker, const int *fds, size_t fd_count, uint64_t until);

/* C only. */

/* A batch ends at this many GSO frames, so that it still fits the cache when it is sent. */
enum { DP_LARGE_BATCH = 8 };
