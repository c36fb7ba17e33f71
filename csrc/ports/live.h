/* Ports on Linux interfaces, and the loop that serves them by the real clock. */
#pragma once
#include "core/workers.h"

enum { DP_RING_SLOT = 2048, DP_RING_SLOTS = 1024, DP_RING_BLOCK = 65536 };
enum { DP_XDP_CHUNKS = 1024 }; /* each way */

struct dp_driver {
    int fd; /* -1 once the interface is gone */
    /* Fills `frames` with up to DP_BATCH that have arrived, or more if the last was oversize. NULL
     * if this worker only sends. */
    size_t (*receive)(struct dp_worker *worker, struct dp_port *port, struct dp_driver *driver,
                      struct dp_frame **frames);
    struct dp_driver *side; /* a second source of the port's frames, or NULL */
    uint8_t *ring;
    size_t slot;
    bool bypasses_qdisc; /* and with it the kernel's own segmenting */
    size_t backlog;      /* frames read since the kernel's queue was last found empty */
};

/* `fd` is a bound packet socket with virtio headers, and `ring` its mapped TPACKET_V2 ring. */
void dp_packet_attach(struct dp_port *port, struct dp_driver *driver, int fd, uint8_t *ring);

/* The same as the `side` of the port's driver. It goes on where it was in its ring. */
void dp_packet_add(struct dp_port *port, struct dp_driver *driver, int fd, uint8_t *ring);

/* `fd` is a non-blocking TAP with virtio headers. */
void dp_tap_attach(struct dp_port *port, struct dp_driver *driver, int fd);

struct dp_xdp_ring {
    uint32_t *producer, *consumer, *flags;
    void *entries;
};

struct dp_xdp {
    struct dp_driver driver;
    struct dp_xdp_ring received, fill, send, completed;
    uint8_t *memory; /* the chunks to receive into, then those to send from */
    uint32_t chunk;  /* the size of each */
    bool is_veth;
    uint32_t free_count, free[DP_XDP_CHUNKS];
};

/* `fd` is a bound XDP socket, whose rings and memory are filled in. */
void dp_xdp_attach(struct dp_port *port, struct dp_xdp *xdp, int fd);

/* The port is down from now on, and its driver's memory and descriptors are no longer used. */
void dp_port_detach(struct dp_port *port);

/* C only. */
#include <poll.h>

/* What a worker sleeps on: its ports' drivers, and then its thread's eventfd. */
struct dp_poll {
    struct pollfd fds[2 * DP_MAX_PORTS + 1];
    uint16_t ports[2 * DP_MAX_PORTS];
    size_t count;
    uint64_t deadline;
    uint64_t awake_until; /* so long it asks again and again, and does not sleep */
};

/* Serves the timers, the ports that were found ready, and the rings; and says what to wait for. */
void dp_live_pass(struct dp_worker *worker, struct dp_poll *poll);

/* It does not touch the worker, so this is its quiescent point. */
void dp_live_sleep(struct dp_poll *poll, int wake);

/* A batch ends at this many GSO frames, so that it still fits the cache when it is sent. */
enum { DP_LARGE_BATCH = 8 };

/* For each call of `receive`. The kernel's queues hold about 1,000 frames, so one that has
 * overflowed gives a long run of frames before it is empty again. */
DP_INLINE void dp_note_backlog(struct dp_worker *worker, struct dp_driver *driver, size_t read,
                               bool emptied) {
    bool nearly_full = (driver->backlog += read) >= 3 * DP_BATCH;
    if (nearly_full)
        dp_note_input_loss(worker);
    if (nearly_full || emptied)
        driver->backlog = 0;
}
