/* Algorithm 5: a flow's source. Real timers drive it, and heartbeats mark its last packet. */
#include "bier/reliable/flow.h"

/* A paced flow sleeps for the time that TRAIN bytes take, within these limits, because each train
 * wakes every router on its way. It makes up for that time and for as much as LATENESS more. */
#define SHORTEST_TICK (DP_MILLISECOND / 2)
#define LONGEST_TICK (3 * DP_MILLISECOND)
#define LATENESS (3 * DP_MILLISECOND / 2)
#define POLL_GAP (DP_SECOND / 4)
#define YOUTH (60 * DP_SECOND)
enum { GOODBYES = 3, TRAIN = 49152 };

/* A flow that may have gaps is a live one, and should leave evenly. */
static uint64_t tick_of(const struct dp_sequence *flow) {
    uint64_t train = flow->flags & DP_LOSSLESS ? (uint64_t)(TRAIN * flow->sender->byte_time) : 0;
    return dp_least(dp_most(train, SHORTEST_TICK), LONGEST_TICK);
}

static uint32_t age_of(const struct dp_sequence *flow, uint64_t now) {
    return (uint32_t)((now - flow->began) / DP_MICROSECOND);
}

static void announce(struct dp_worker *worker, const struct dp_sequence *flow, uint8_t flags,
                     const struct dp_packet *packet, const struct dp_frame *cause) {
    const struct dp_sender *sender = flow->sender;
    uint32_t backlog = sender->sent - sender->first;
    /* The age wraps, so an old flow must not invite newcomers by it. */
    if (worker->now - flow->began > YOUTH && !(flow->flags & DP_LOSSLESS))
        backlog = DP_SHIM_LONG_AGO;
    struct dp_shim shim = {.type = packet ? DP_SHIM_DATA : DP_SHIM_HEARTBEAT,
                           .flags = flags,
                           .sequence = htobe32(sender->sent),
                           .age = htobe32(age_of(flow, worker->now)),
                           .kept = htobe16((uint16_t)(sender->sent - flow->oldest)),
                           .backlog = htobe16((uint16_t)dp_least(backlog, DP_SHIM_LONG_AGO)),
                           .report_ms = htobe16(sender->report_ms),
                           .round_trip_ms = htobe16(sender->round_trip_ms),
                           .tally = htobe32((uint32_t)sender->sent_bytes)};
    const struct dp_bier_receivers *sets = packet ? sender->listening : sender->everyone;
    for (size_t i = 0; i < (packet ? sender->listening_count : sender->everyone_count); i++)
        dp_emit(worker, flow, shim, packet, &sets[i], cause);
}

/* Each gap is half of the silence so far. */
static void plan_heartbeat(struct dp_sequence *flow, uint64_t now) {
    const struct dp_sender *sender = flow->sender;
    uint64_t gap = dp_least(dp_most(dp_settings(flow)->retry, now - flow->active) / 2, DP_SECOND);
    flow->beat_at = now + gap;
    if (sender->polling)
        flow->beat_at =
            dp_least(now + sender->report_ms * DP_MILLISECOND,
                     flow->last_beat + dp_most(POLL_GAP, sender->report_ms * DP_MILLISECOND));
}

static void send_next(struct dp_worker *worker, struct dp_sequence *flow,
                      const struct dp_frame *cause) {
    struct dp_sender *sender = flow->sender;
    struct dp_packet *packet = dp_packet(flow, sender->sent);
    packet->time = flow->active = worker->now;
    announce(worker, flow, dp_settings(flow)->peerstrings, packet, cause);
    sender->sent++;
    flow->reliable->counts.sent++;
    plan_heartbeat(flow, worker->now);
}

void dp_note_sending(struct dp_sequence *flow, size_t length, uint64_t now) {
    const struct dp_reliable_settings *settings = dp_settings(flow);
    length += sizeof(struct dp_ethernet) + dp_bier_size(settings->bier) + DP_SHIM_SIZE +
              settings->peerstrings * settings->bier->words * sizeof(uint64_t);
    flow->sender->sent_bytes += length;
    uint64_t credit = tick_of(flow) + LATENESS;
    flow->send_at = dp_most(flow->send_at + credit, now) - credit +
                    (uint64_t)((double)length * flow->sender->byte_time);
}

static uint64_t send_queued(struct dp_worker *worker, struct dp_sequence *flow) {
    struct dp_sender *sender = flow->sender;
    for (size_t burst = 0; sender->sent != flow->end; burst++) {
        if (flow->send_at > worker->now)
            return dp_most(flow->send_at, worker->now + tick_of(flow));
        if (burst == DP_BATCH)
            return worker->now;
        for (size_t i = 0; i < sender->listening_count; i++)
            dp_note_sending(flow, dp_packet(flow, sender->sent)->length, worker->now);
        send_next(worker, flow, NULL);
        flow->turns += flow->turns < DP_BATCH;
    }
    return DP_NEVER;
}

static uint32_t evictable_until(const struct dp_sequence *flow) {
    const struct dp_sender *sender = flow->sender;
    return flow->flags & DP_LOSSLESS && dp_before(sender->floor, sender->sent) ? sender->floor
                                                                               : sender->sent;
}

static void tick(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_sequence *flow = DP_CONTAINER(timer, struct dp_sequence, timer);
    struct dp_sender *sender = flow->sender;
    uint64_t now = worker->now;
    if (!flow->port && flow->active + dp_settings(flow)->timeout <= now) {
        dp_sequence_remove(worker, flow);
        return;
    }
    dp_expire(flow, evictable_until(flow), dp_settings(flow)->source_hold, now);
    uint64_t next = dp_send_repairs(worker, flow);
    next = dp_least(next, send_queued(worker, flow));
    if (flow->beat_at <= now) {
        announce(worker, flow, sender->sent == flow->end ? sender->flags & DP_ENDED : 0, NULL,
                 NULL);
        flow->last_beat = now;
        plan_heartbeat(flow, now);
    }
    if (sender->review_at && sender->review_at <= now) {
        sender->review_at = 0;
        worker->calling = true;
    }
    next = dp_least(next, sender->review_at ? sender->review_at : DP_NEVER);
    dp_wake(worker, flow, dp_least(next, flow->beat_at));
}

bool dp_sender_open(struct dp_worker *worker, struct dp_reliable *reliable,
                    struct dp_sender *sender) {
    uint32_t id = (uint32_t)dp_random(&reliable->random);
    struct dp_sequence *flow = sender->flow =
        dp_sequence_add(worker, reliable, reliable->settings->bier->id, id, sender);
    if (!flow)
        return false;
    flow->timer.fire = tick;
    flow->port = sender->port;
    flow->flags = sender->flags & DP_LOSSLESS;
    flow->oldest = flow->end = sender->sent = sender->floor = sender->end;
    flow->last_beat = worker->now;
    dp_sender_readdressed(worker, sender);
    return true;
}

void dp_sender_changed(struct dp_worker *worker, struct dp_sender *sender) {
    struct dp_sequence *flow = sender->flow;
    uint64_t planned = flow->beat_at ? flow->beat_at : DP_NEVER;
    plan_heartbeat(flow, worker->now);
    flow->beat_at = dp_least(flow->beat_at, planned);
    dp_wake(worker, flow, worker->now);
}

void dp_sender_readdressed(struct dp_worker *worker, struct dp_sender *sender) {
    if (!sender->flow)
        return;
    sender->first = sender->sent;
    sender->flow->began = worker->now;
    dp_sender_changed(worker, sender);
}

void dp_sender_close(struct dp_worker *worker, struct dp_sender *sender) {
    struct dp_sequence *flow = sender->flow;
    if (!flow)
        return;
    for (int i = 0; i < GOODBYES; i++)
        announce(worker, flow,
                 DP_CLOSED | (sender->sent == flow->end ? sender->flags & DP_ENDED : 0), NULL,
                 NULL);
    dp_sequence_remove(worker, flow);
    dp_run(worker);
}

static bool append(struct dp_worker *worker, struct dp_sequence *flow, const void *payload,
                   size_t length) {
    while (flow->end - flow->oldest == flow->reliable->window || !dp_may_hold(flow, true)) {
        if (!dp_before(flow->oldest, evictable_until(flow)))
            return false;
        dp_evict_oldest(flow);
    }
    dp_hold(flow, dp_packet(flow, flow->end++), payload, length, worker->now);
    flow->sender->end = flow->end;
    return true;
}

/* What waits must not push out of the cache what has just been sent. */
static bool may_queue(const struct dp_sender *sender) {
    return sender->end - sender->sent < dp_most(sender->flow->reliable->window / 4, 1);
}

bool dp_sender_write(struct dp_worker *worker, struct dp_sender *sender, const char *bytes,
                     size_t size) {
    bool taken = may_queue(sender) && append(worker, sender->flow, bytes, size);
    dp_sender_changed(worker, sender);
    return taken;
}

size_t dp_sender_pour(struct dp_worker *worker, struct dp_sender *sender, const char *bytes,
                      size_t count, uint16_t size, uint8_t kind) {
    struct dp_sequence *flow = sender->flow;
    size_t taken = 0;
    while (taken < count && may_queue(sender) && append(worker, flow, &kind, 1)) {
        struct dp_packet *packet = dp_packet(flow, flow->end - 1);
        size_t part = dp_least(count - taken, size - 1u);
        memcpy(dp_payload(flow, packet) + 1, bytes + taken, part);
        packet->length += (uint16_t)part;
        taken += part;
    }
    dp_sender_changed(worker, sender);
    return taken;
}

void dp_sender_take(struct dp_worker *worker, struct dp_reliable *reliable,
                    struct dp_sender *sender, struct dp_frame *frame, uint8_t dscp) {
    if (!sender->flow && !dp_sender_open(worker, reliable, sender)) {
        dp_drop(worker, frame, "reliable_too_many_flows");
        return;
    }
    struct dp_sequence *flow = sender->flow;
    sender->dscp = dscp;
    dp_expire(flow, sender->sent, reliable->settings->source_hold, worker->now);
    append(worker, flow, frame->data, frame->length);
    DP_TRACE(worker, frame, "packet %u of reliable flow %08x", sender->sent, flow->id);
    send_next(worker, flow, frame);
    dp_wake(worker, flow, flow->beat_at);
    dp_consume(worker, frame);
}

void dp_hear_report(struct dp_worker *worker, struct dp_sender *sender,
                    const struct dp_report *report) {
    uint16_t id = be16toh(report->head.sender);
    struct dp_member *member = sender->members;
    for (size_t count = sender->member_count; count > 1; count -= count / 2)
        member += member[count / 2].id <= id ? count / 2 : 0;
    uint32_t delivered = be32toh(report->delivered);
    if (!sender->member_count || member->id != id || dp_before(sender->sent, delivered))
        return;
    member->heard = worker->now;
    if (report->verdict)
        member->verdict = be32toh(report->verdict);
    if (dp_before(delivered, member->delivered))
        return;
    member->delivered = delivered;
    member->seen = be32toh(report->seen);
    member->tally = be32toh(report->tally);
    member->clock = be32toh(report->clock);
    member->originals = be32toh(report->originals);
    member->from_peers = be32toh(report->from_peers);
    member->from_source = be32toh(report->from_source);
    member->lost = be32toh(report->lost);
    member->round_trip = age_of(sender->flow, worker->now) - be32toh(report->age);
}
