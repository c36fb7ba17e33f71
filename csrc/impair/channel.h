/* One direction of a link: its rate, queue, delay and loss. Simulations and ports share it. */
#pragma once
#include "core/worker.h"

/* Loss follows Gilbert and Elliott: only the bad state loses frames. Uniform loss never leaves it.
 */
struct dp_channel {
    double byte_time;      /* in nanoseconds */
    uint64_t delay, queue; /* the latter in bytes */
    double jitter, duplicate;
    double loss;       /* in the bad state */
    double lengths[2]; /* the means of the good and the bad state; 0 if they do not change */
    bool by_clock;     /* these are nanoseconds, not frames */
    bool bad;
    uint16_t ethertype; /* if not 0, no other frames are lost */
    uint64_t random, change_at, free_at;
    uint64_t lost;
};

/* C only. */
enum { DP_QUEUE_FULL = -1 };

/* How many copies of the frame arrive, or DP_QUEUE_FULL; and when. */
int dp_cross(struct dp_channel *channel, const struct dp_frame *frame, uint64_t now,
             uint64_t arrivals[2]);
