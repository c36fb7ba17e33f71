/* Gives a real port the rate, delay and loss of a worse link, as netem would. */
#pragma once
#include "impair/channel.h"

struct dp_impairment {
    struct dp_channel channel;
    struct dp_list waiting;
    struct dp_timer timer;
};

/* The first of a port's ingress hooks, or the last of its egress hooks. */
void dp_impair(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Lets all that waits go on now. */
void dp_impairment_end(struct dp_worker *worker, struct dp_impairment *impairment);
