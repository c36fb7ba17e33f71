/* Ports on Linux interfaces, and the loop that serves them by the real clock. */
#pragma once
#include "core/workers.h"

enum { DP_RING_SLOT = 2048, DP_RING_SLOTS = 1024, DP_RING_BLOCK = 65536 };
enum { DP_XDP_CHUNKS = 1024 }; /* each way */

struct dp_driver {
    int fd; /* -1 once the interface is gone */
    /* Fills `frames` with up to DP_BATCH that have arrived, or more if the last was oversize. NULL
     * if this worker only sends. */
    size_t (*receive)(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames);
    uint8_t *ring;
    size_t slot;
    bool bypasses_qdisc; /* and with it the kernel's own segmenting */
    size_t backlog;      /* frames read since the kernel's queue was last found empty */
};

/* `fd` is a bound packet socket with virtio headers, and `ring` its mapped TPACKET_V2 ring. */
void dp_packet_attach(struct dp_port *port, struct dp_driver *driver, int fd, uint8_t *ring);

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

/* The threads of a router's workers. */
struct dp_threads;
struct dp_threads *dp_threads_new(size_t count);
void dp_threads_free(struct dp_threads *threads);

/* Forwards until one of `fds` can be read, or CLOCK_MONOTONIC reaches `until`. Sleeps when idle. */
void dp_live_run(struct dp_worker *worker, struct dp_threads *threads, const int *fds,
                 size_t fd_count, uint64_t until);

/* The most nanoseconds that the first worker has spent outside dp_live_run, since the last call. */
uint64_t dp_threads_longest_pause(struct dp_threads *threads);

/* All that a worker other than the first does, until it is stopped. */
void dp_threads_work(struct dp_worker *worker, struct dp_threads *threads);

/* For the first worker's thread: in between, the others stand still between two batches. */
void dp_threads_pause(struct dp_threads *threads);
void dp_threads_resume(struct dp_threads *threads, bool stop);

/* C only. */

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
