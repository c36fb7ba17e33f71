/* Section 3.3.2. A path that is shorter than the one before it would reorder packets, so they wait
 * until a marker has gone down the old one. */
#include "mobility/mobility.h"

/* In milliseconds. A marker that is overdue has likely met a full queue, so more follow closely,
 * and out of step with any stream. */
enum { FIRST_GAP = 50, LONGEST_GAP = 6 };

void dp_marker_send(struct dp_worker *worker, const struct dp_frame *cause,
                    const struct dp_marker *marker, const void *source, const void *destination,
                    const struct dp_insertion *path) {
    struct dp_frame *frame = dp_make_ours(worker, cause, sizeof(struct dp_ipv6) + sizeof *marker);
    if (!frame)
        return;
    struct dp_ipv6 *ip = dp_ipv6(frame);
    *ip = (struct dp_ipv6){.version_class_label = htobe32(6u << 28),
                           .payload_length = htobe16(sizeof *marker),
                           .next_header = DP_PROTOCOL_MARKER,
                           .hop_limit = DP_HOP_LIMIT};
    memcpy(&ip->source, source, sizeof ip->source);
    memcpy(&ip->destination, destination, sizeof ip->destination);
    memcpy(ip + 1, marker, sizeof *marker);
    dp_reparse(frame);
    if (path)
        dp_insert_with_care(worker, frame, path);
    else
        dp_route(worker, frame);
}

static void settle(struct dp_worker *worker, struct dp_location *location) {
    dp_timer_stop(&worker->timers, &location->timer);
    location->path = location->next_path ? location->next_path : location->path;
    location->probed = location->next_path = NULL;
    for (struct dp_frame *frame; (frame = dp_buffer_take(worker, &location->buffer));)
        dp_insert_any(worker, frame, location->path);
}

static void probe(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_location *location = DP_CONTAINER(timer, struct dp_location, timer);
    if (worker->now >= location->deadline) {
        settle(worker, location);
        return;
    }
    struct dp_marker marker = {.magic = htobe32(DP_MARKER_MAGIC), .token = location->token};
    memcpy(&marker.workload, location->address, sizeof marker.workload);
    dp_marker_send(worker, NULL, &marker, location->source, location->address, location->probed);
    uint64_t random = worker->now ^ location->token;
    double gap = location->markers++ ? 1 + (LONGEST_GAP - 1) * dp_chance(&random) : FIRST_GAP;
    uint64_t next = worker->now + (uint64_t)(gap * DP_MILLISECOND);
    dp_timer_set(&worker->timers, timer, next < location->deadline ? next : location->deadline);
}

void dp_location_probe(struct dp_worker *worker, struct dp_location *location,
                       const struct dp_insertion *probed, const struct dp_insertion *next_path,
                       uint64_t token, uint64_t patience) {
    location->probed = probed;
    location->next_path = next_path;
    location->token = token;
    location->markers = 0;
    location->deadline = worker->now + patience;
    memset(location->presence, DP_NO_ANSWER, sizeof location->presence);
    location->timer.fire = probe;
    probe(worker, &location->timer);
    dp_run(worker);
}

void dp_location_end(struct dp_worker *worker, struct dp_location *location) {
    settle(worker, location);
    dp_run(worker);
}

DP_INLINE void steer(struct dp_worker *worker, struct dp_frame *frame,
                     const struct dp_location *location) {
    if (dp_unlikely(dp_marker(frame))) /* a stranger's would be answered from inside */
        dp_drop(worker, frame, "stray_marker");
    else if (dp_unlikely(location->next_path))
        dp_buffer_add(worker, frame, &location->buffer);
    else
        dp_insert_any(worker, frame, location->path);
}
DP_BEHAVIOUR(dp_mobility_steer, steer)

static void take_answer(struct dp_worker *worker, struct dp_frame *frame,
                        const struct dp_gateway *gateway) {
    const struct dp_marker *marker = dp_marker(frame);
    uint32_t place = marker ? dp_lpm_ipv6(&gateway->by_address, &marker->workload) : 0;
    struct dp_location *location = place ? gateway->locations[place - 1] : NULL;
    if (!location || !location->probed || marker->token != location->token) {
        dp_drop(worker, frame, "stray_marker");
        return;
    }
    memcpy(location->presence, marker->presence, sizeof location->presence);
    dp_consume(worker, frame);
    settle(worker, location);
}
DP_BEHAVIOUR(dp_mobility_answer, take_answer)
