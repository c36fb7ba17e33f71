/* The engine's side of behaviours that are written in Python. */
#pragma once
#include "core/worker.h"

/* Frames of one action, as columns that NumPy views. Offsets count from the start of the pool. */
struct dp_batch {
    size_t count;
    bool link; /* the frames start at their Ethernet header */
    struct dp_frame *frames[DP_BATCH];
    int64_t floor[DP_BATCH], start[DP_BATCH], end[DP_BATCH]; /* `start` may move down to `floor` */
    int64_t ipv6[DP_BATCH], ipv4[DP_BATCH], srh[DP_BATCH], transport[DP_BATCH]; /* 0 if absent */
    int64_t protocol[DP_BATCH], port[DP_BATCH];
    uintptr_t reason[DP_BATCH]; /* set to a drop reason's address to drop the frame */
};

struct dp_python {
    /* Sets a frame to NULL if it has dealt with it; the others go on as the columns say. */
    void (*call)(void *handle, struct dp_batch *batch);
    void *handle;
    struct dp_batch *batch;
};

void dp_python_behaviour(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* These two do for addresses what NumPy's indexing would, in less time. `headers` are offsets into
 * the pool, or 0 for a packet that lacks the header. */
void dp_put_addresses(uint8_t *pool, const int64_t *headers, size_t count, size_t offset,
                      const void *addresses);

/* Segment List[index] of each SRH, or zeros. */
void dp_get_segments(const uint8_t *pool, const int64_t *headers, size_t count, const void *indexes,
                     void *addresses);

/* Makes a frame of `bytes` and sends it on in the stead of `parent`, or as the router's own if that
 * is NULL. It is an Ethernet frame for `port`, unless that is DP_NO_PORT. */
void dp_python_emit(struct dp_worker *worker, const struct dp_frame *parent, const char *bytes,
                    size_t length, uint16_t port);
