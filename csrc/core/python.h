/* The engine's side of behaviours that are written in Python. */
#pragma once
#include "core/worker.h"

/* Frames of one action, as columns that NumPy views. Offsets count from the start of the pool. */
struct dp_batch {
    size_t count;
    uint64_t options;
    double time;
    bool link; /* the frames start at their Ethernet header */
    struct dp_frame *frames[DP_BATCH];
    int64_t floor[DP_BATCH], start[DP_BATCH], end[DP_BATCH]; /* `start` may move down to `floor` */
    int64_t ipv6[DP_BATCH], ipv4[DP_BATCH], srh[DP_BATCH], transport[DP_BATCH]; /* 0 if absent */
    int64_t protocol[DP_BATCH], port[DP_BATCH];
    uintptr_t reason[DP_BATCH]; /* set to a drop reason's address to drop the frame */
};

/* One for each behaviour. On a live router its frames wait here for the plugin's own thread. */
struct dp_plugin {
    struct dp_batch batch;
    /* If set, it is called at once, with the batch. It sets a frame to NULL if it has dealt with
     * it; the others go on as the columns say. */
    void (*call)(void *handle, struct dp_batch *batch);
    void *handle;
    int wake; /* else this eventfd is written when the first frame waits */
    struct dp_list waiting;
    uint32_t waiting_large;
    uint64_t refused; /* frames for which there was no room */
    const char *busy; /* their drop reason */
};

/* The argument of an action. */
struct dp_python {
    struct dp_plugin *plugin;
    uint64_t options; /* tells Python which action it is */
};

void dp_python_behaviour(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Steps of a plugin's thread. The first fills the batch with up to `most` frames of one action.
 * They are that thread's until it has passed them to the second, which also empties the batch. */
void dp_python_take(struct dp_worker *worker, struct dp_plugin *plugin, size_t most);
void dp_python_finish(struct dp_worker *worker, struct dp_plugin *plugin);

/* Drops the frames that wait. */
void dp_python_abandon(struct dp_worker *worker, struct dp_plugin *plugin);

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

/* What is known of a frame whose packet a plugin holds. */
struct dp_held {
    struct dp_frame frame;
    struct dp_original original;
    const char
        *label; /* of its action; it must stay allocated, so that no other has that address */
};

/* The first is for the plugin's own thread. The second is a step, which sends `bytes` on as if the
 * plugin had just returned them for that frame. */
void dp_python_hold(const struct dp_worker *worker, const struct dp_frame *frame, const char *label,
                    struct dp_held *held);
void dp_python_resume(struct dp_worker *worker, const struct dp_held *held, const char *bytes,
                      size_t length);
