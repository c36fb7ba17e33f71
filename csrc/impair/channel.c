#include "impair/channel.h"

#include <math.h>

/* After this many rounds of both states, the earlier state is forgotten. */
enum { MEMORY = 20 };

static void follow_clock(struct dp_channel *channel, uint64_t now) {
    double round = channel->lengths[0] + channel->lengths[1];
    while (channel->change_at <= now) {
        bool forgotten = !channel->change_at || (double)(now - channel->change_at) > MEMORY * round;
        channel->bad =
            forgotten ? dp_chance(&channel->random) * round < channel->lengths[1] : !channel->bad;
        double length = -channel->lengths[channel->bad] * log1p(-dp_chance(&channel->random));
        channel->change_at =
            (forgotten ? now : channel->change_at) + 1 + (uint64_t)fmin(length, 1e18);
    }
}

static bool is_lost(struct dp_channel *channel, const struct dp_frame *frame, uint64_t now) {
    const struct dp_ethernet *ethernet = (void *)frame->data;
    if (channel->ethertype && be16toh(ethernet->type) != channel->ethertype)
        return false;
    if (channel->by_clock)
        follow_clock(channel, now);
    else if (channel->lengths[1])
        channel->bad ^= dp_chance(&channel->random) * channel->lengths[channel->bad] < 1;
    return channel->bad && dp_chance(&channel->random) < channel->loss;
}

int dp_cross(struct dp_channel *channel, const struct dp_frame *frame, uint64_t now,
             uint64_t arrivals[2]) {
    uint64_t start = channel->free_at > now ? channel->free_at : now;
    if ((double)(start - now) > (double)channel->queue * channel->byte_time)
        return DP_QUEUE_FULL;
    channel->free_at = start + (uint64_t)(frame->length * channel->byte_time + 0.5);
    if (channel->loss && is_lost(channel, frame, start)) {
        channel->lost++;
        return 0;
    }
    int copies = 1 + (channel->duplicate && dp_chance(&channel->random) < channel->duplicate);
    for (int i = 0; i < copies; i++)
        arrivals[i] =
            channel->free_at + channel->delay +
            (channel->jitter ? (uint64_t)(channel->jitter * dp_chance(&channel->random)) : 0);
    return copies;
}
