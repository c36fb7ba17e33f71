/* Counts the packets of each IPv6 source. */
#include <dataplane.h>

struct state {
    struct dp_map *packets;
    struct dp_counter *total;
};

static void count(struct dp_worker *worker, struct dp_frame *frame, const struct state *state) {
    union dp_address source = dp_source(frame);
    int64_t *packets = dp_map_put(worker, state->packets, &source, sizeof source);
    if (!packets) {
        dp_drop(worker, frame, "full");
        return;
    }
    ++*packets;
    dp_counter_add(worker, state->total, 1);
    dp_pass(worker, frame, false);
}
DP_BEHAVIOUR(count_sources, count)
