#include "meter/meter.h"
#include "core/behaviour.h"
#include "core/parse.h"

static void count_one(struct dp_worker *worker, struct dp_frame *frame,
                      const struct dp_meter *meter) {
    struct dp_frame packet = *frame;
    if (dp_parse_ip_frame(&packet)) {
        struct {
            int64_t port;
            union dp_address source, destination;
        } key = {packet.port, dp_source(&packet), dp_destination(&packet)};
        struct dp_traffic *traffic = dp_map_put(worker, meter->pairs, &key, sizeof key);
        if (traffic)
            dp_count_traffic(traffic, frame);
        else
            dp_counter_add(worker, meter->unmetered, 1);
    }
    dp_continue(worker, frame);
}
DP_BEHAVIOUR(dp_meter, count_one)
