/* Several workers of one router. They share the tables and nothing else: a frame that needs another
 * worker's state is handed over on a ring, which has one writer, one reader and no lock. */
#pragma once
#include "core/worker.h"

enum { DP_MAX_WORKERS = 32, DP_SPREAD_FACTOR = 0x61c88647 };

struct dp_workers {
    size_t count;
    struct dp_worker *each[DP_MAX_WORKERS];
    struct dp_ring *rings; /* by writer, then by reader */
};

struct dp_workers *dp_workers_new(struct dp_worker **each, size_t count);
void dp_workers_free(struct dp_workers *workers);

/* Empties all rings, on this thread. No other may be running a worker. */
void dp_workers_settle(struct dp_workers *workers);

/* Stands in, at the other workers, for a behaviour whose state the first one has. */
void dp_hand_to_first(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* C only. */

/* What was unlinked before a grace period starts can be freed once it is over: each worker has then
 * passed a quiescent point, where it holds no pointer into the tables. */
struct dp_grace {
    size_t count;
    struct dp_worker *workers[DP_MAX_WORKERS];
    uint64_t passes[DP_MAX_WORKERS];
};

void dp_grace_start(struct dp_grace *grace);
bool dp_grace_is_over(const struct dp_grace *grace);

/* The frame's behaviour gets it again at that worker. */
void dp_hand_over(struct dp_worker *worker, struct dp_frame *frame, size_t to);

/* Has every other worker call `on_news` with a copy of `news`. One whose ring is full misses it. */
typedef void (*dp_on_news)(struct dp_worker *worker, const void *news);
void dp_tell_others(struct dp_worker *worker, dp_on_news on_news, const void *news, size_t size);

/* Shows `visit` at least the frames that the worker holds, and those on the rings towards it. For
 * steps in which all workers take part. */
void dp_visit_held(struct dp_worker *worker,
                   void (*visit)(const struct dp_worker *worker, struct dp_frame *frame));

/* Takes up to a batch from each ring, and runs it. False if all were empty. */
bool dp_collect(struct dp_worker *worker);

/* Which of `count` workers has a flow's state, either way. The packet driver has the kernel compute
 * the same, so that few frames need handing over. */
DP_INLINE size_t dp_home_among(uint32_t count, const union dp_address *source,
                               const union dp_address *destination, struct dp_ports ports) {
    uint32_t mixed = be32toh(source->quads[3] ^ destination->quads[3]) ^
                     be16toh(ports.source ^ ports.destination);
    return (mixed * (uint32_t)DP_SPREAD_FACTOR >> 16) % count;
}

DP_INLINE size_t dp_home_of(const struct dp_worker *worker, const union dp_address *source,
                            const union dp_address *destination, struct dp_ports ports) {
    return dp_home_among(worker->worker_count, source, destination, ports);
}
