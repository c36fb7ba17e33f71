/* Algorithm 6: what a destination does with the packets of a flow. */
#include "bier/reliable/flow.h"

/* A jump past the window is believed only after a silence of this length. */
#define OUTAGE (DP_SECOND / 10)
#define QUICKEST_LASTS (2 * DP_SECOND)
#define MOST_LATENESS (DP_SECOND / 10)
#define IDLE_TICK (DP_SECOND / 4)

struct arrival {
    struct dp_frame *frame;
    const struct dp_shim *shim;
    const uint8_t *payload;
    uint32_t sequence;
    uint16_t length;
};

static void tick(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_sequence *flow = DP_CONTAINER(timer, struct dp_sequence, timer);
    bool silent = flow->active + dp_settings(flow)->timeout <= worker->now;
    if (silent)
        flow->flags |= DP_CLOSED;
    uint64_t next = dp_least(dp_send_repairs(worker, flow), dp_ask_again(worker, flow));
    next = dp_least(next, dp_deliver_ready(worker, flow));
    dp_expire(flow, flow->delivered, dp_settings(flow)->peer_hold, worker->now);
    if (silent && (flow->port ? flow->told == DP_DISMISSED : flow->delivered == flow->end))
        dp_sequence_remove(worker, flow);
    else
        dp_wake(worker, flow, dp_least(next, worker->now + IDLE_TICK));
}

/* Whoever was there when the flow began asks for all of it, even if its first packets were lost.
 * A latecomer starts where it is; and so does one that may have delivered some and forgotten it. */
static bool is_owed_the_start(const struct dp_reliable *reliable, const struct dp_shim *shim,
                              uint64_t now) {
    uint64_t age = be32toh(shim->age) * DP_MICROSECOND;
    uint64_t since =
        dp_most(reliable->forgotten_until, shim->flags & DP_LOSSLESS ? 0 : reliable->started);
    return be16toh(shim->backlog) < dp_least(reliable->window, DP_SHIM_LONG_AGO) &&
           (!since || since + age <= now);
}

static struct dp_sequence *join(struct dp_worker *worker, struct dp_reliable *reliable,
                                const struct arrival *arrival) {
    const struct dp_shim *shim = arrival->shim;
    bool owed = is_owed_the_start(reliable, shim, worker->now);
    struct dp_sequence *flow =
        dp_sequence_add(worker, reliable, be16toh(shim->source), be32toh(shim->flow), NULL);
    if (!flow)
        return NULL;
    flow->timer.fire = tick;
    flow->port = be16toh(shim->port);
    flow->flags = shim->flags & DP_LOSSLESS;
    flow->oldest = flow->delivered = flow->end =
        arrival->sequence - (owed ? be16toh(shim->backlog) : 0);
    if (!owed && shim->backlog && flow->flags & DP_LOSSLESS)
        flow->verdict = DP_LEFT_BEHIND;
    dp_wake(worker, flow, worker->now + IDLE_TICK);
    return flow;
}

/* Lets the window reach `end`, unless that would cost a lossless flow a packet. */
static bool reach(struct dp_worker *worker, struct dp_sequence *flow, uint32_t end) {
    while (end - flow->oldest > flow->reliable->window && flow->oldest != flow->end) {
        if (flow->oldest == flow->delivered) {
            if (flow->flags & DP_LOSSLESS)
                return false;
            dp_force_delivery(worker, flow);
        }
        dp_evict_oldest(flow);
    }
    return end - flow->oldest <= flow->reliable->window;
}

/* A real outage ends with a run of packets. What lay in it is not asked for. */
static bool follow_jump(struct dp_worker *worker, struct dp_sequence *flow,
                        const struct arrival *arrival) {
    uint32_t sequence = arrival->sequence;
    bool confirmed = flow->strayed && sequence - flow->far_next < 64;
    flow->strayed = true;
    flow->far_next = sequence + (arrival->shim->type == DP_SHIM_DATA);
    if (!confirmed || flow->active + OUTAGE > worker->now)
        return false;
    if (flow->flags & DP_LOSSLESS) {
        flow->verdict = flow->verdict ? flow->verdict : DP_LEFT_BEHIND;
        return true;
    }
    reach(worker, flow, sequence + flow->reliable->window);
    flow->lost += sequence - flow->end;
    flow->reliable->counts.given_up += sequence - flow->end;
    flow->oldest = flow->delivered = flow->end = sequence;
    return true;
}

static void report(struct dp_worker *worker, struct dp_sequence *flow,
                   const struct arrival *arrival) {
    const struct dp_shim *shim = arrival->shim;
    if (!shim->report_ms || flow->report_at > worker->now)
        return;
    /* At random, or all destinations would answer the same packets. */
    uint64_t interval = be16toh(shim->report_ms) * DP_MILLISECOND;
    flow->report_at =
        worker->now + interval / 2 + dp_random(&flow->reliable->random) % (interval / 2);
    struct dp_report message = {.delivered = htobe32(flow->delivered),
                                .seen = htobe32(flow->latest),
                                .age = shim->age,
                                .tally = shim->tally,
                                .clock = htobe32((uint32_t)(worker->now / DP_MICROSECOND)),
                                .originals = htobe32(flow->originals),
                                .from_peers = htobe32(flow->from_peers),
                                .from_source = htobe32(flow->from_source),
                                .lost = htobe32(flow->lost),
                                .verdict = htobe32(flow->verdict)};
    dp_send_feedback(worker, flow, DP_SHIM_REPORT, &message.head, sizeof message, NULL, 0,
                     arrival->frame);
}

/* Of data or a heartbeat. Only these speak for the source and for the whole tree. */
static void hear_source(struct dp_worker *worker, struct dp_sequence *flow,
                        const struct arrival *arrival) {
    const struct dp_shim *shim = arrival->shim;
    bool data = shim->type == DP_SHIM_DATA;
    if (data) {
        flow->originals++;
        flow->spacing +=
            dp_least(worker->now - flow->active, DP_MILLISECOND) / 64 - flow->spacing / 64;
        size_t words = flow->reliable->words;
        flow->peerstrings = shim->flags & DP_SHIM_PEERSTRINGS;
        for (size_t i = 0; i < flow->peerstrings; i++)
            memcpy(flow->peers[i], dp_peerstring(shim, i, words), words * sizeof(uint64_t));
    } else {
        flow->flags |= shim->flags & (DP_ENDED | DP_CLOSED);
    }
    /* Nothing follows the end, so a packet that comes later is an old one. */
    if (!(flow->flags & DP_ENDED) || (!data && shim->flags & DP_ENDED))
        flow->latest = arrival->sequence + data;
    if (!(shim->flags & DP_CLOSED) && !flow->port)
        flow->flags &= ~DP_CLOSED;
    flow->source_oldest = arrival->sequence - be16toh(shim->kept);
    flow->round_trip_ms = be16toh(shim->round_trip_ms);
    flow->active = worker->now;
    flow->strayed = false;
}

/* No repair comes sooner than the way there and back, whichever NACK it answers. */
static void time_repair(struct dp_sequence *flow, const struct dp_packet *packet, uint64_t now) {
    uint64_t took = now - packet->time;
    if (took >= flow->quickest && now < flow->quickest_until)
        return;
    /* It rises gently, since this repair may have taken many tries. */
    flow->quickest = dp_least(took, 2 * dp_most(flow->quickest, dp_settings(flow)->retry));
    flow->quickest_until = took > flow->quickest ? 0 : now + QUICKEST_LASTS;
}

static void count_repair(struct dp_sequence *flow, const struct arrival *arrival) {
    if (arrival->shim->flags & DP_BY_PEER) {
        const struct dp_bier_header *header = (void *)arrival->frame->data;
        dp_note_peer(flow, be16toh(header->bfir_id), 0, 1);
        flow->from_peers++;
        flow->reliable->counts.recovered_from_peers++;
    } else {
        flow->from_source++;
        flow->reliable->counts.recovered_from_source++;
    }
}

/* NULL, or the reason to drop it. */
static const char *keep(struct dp_worker *worker, struct dp_sequence *flow,
                        const struct arrival *arrival) {
    uint32_t sequence = arrival->sequence;
    struct dp_packet *packet = dp_packet(flow, sequence);
    bool repair = arrival->shim->type == DP_SHIM_REPAIR, known = dp_before(sequence, flow->end);
    if (known && repair && !(arrival->shim->flags & DP_BY_PEER) &&
        !dp_before(sequence, flow->oldest) && packet->tries)
        time_repair(flow, packet, worker->now);
    if (dp_before(sequence, flow->delivered) || (known && packet->state == DP_HELD))
        return "reliable_duplicate";
    if (!known && sequence != flow->end)
        return "reliable_cache_full";
    bool awaited = sequence == flow->delivered;
    while (!dp_may_hold(flow, awaited) && flow->oldest != flow->delivered)
        dp_evict_oldest(flow);
    if (!dp_may_hold(flow, awaited) || (!known && !reach(worker, flow, sequence + 1)))
        return "reliable_cache_full";
    if (known && packet->state == DP_MISSING) {
        uint64_t late = dp_least((worker->now - packet->time) * 5 / 4, MOST_LATENESS);
        flow->lateness =
            repair ? flow->lateness - flow->lateness / 256 : dp_most(flow->lateness, late);
        dp_found(flow, packet);
    }
    if (repair)
        count_repair(flow, arrival);
    flow->end += !known;
    dp_hold(flow, packet, arrival->payload, arrival->length, worker->now);
    return NULL;
}

static const char *accept(struct dp_worker *worker, struct dp_sequence *flow,
                          const struct arrival *arrival) {
    uint32_t sequence = arrival->sequence, window = flow->reliable->window;
    bool from_tree = arrival->shim->type != DP_SHIM_REPAIR;
    if (dp_before(sequence, flow->end - 2 * window))
        return "reliable_duplicate";
    /* A lossless flow's source may be far ahead, and still have it all. */
    uint32_t limit = flow->flags & DP_LOSSLESS ? DP_SHIM_LONG_AGO : window;
    if (!dp_before(sequence, flow->end + limit) &&
        !(from_tree && follow_jump(worker, flow, arrival)))
        return "reliable_jump";
    if (from_tree)
        hear_source(worker, flow, arrival);
    if (flow->flags & DP_LOSSLESS && flow->verdict)
        return arrival->shim->type == DP_SHIM_HEARTBEAT ? NULL : "reliable_unwanted";
    dp_expire(flow, flow->delivered, dp_settings(flow)->peer_hold, worker->now);
    if (dp_before(flow->end, sequence) && from_tree) {
        uint32_t end = reach(worker, flow, sequence) ? sequence : flow->oldest + window;
        if (end != flow->end)
            dp_miss(worker, flow, end, arrival->frame);
    }
    return arrival->shim->type == DP_SHIM_HEARTBEAT ? NULL : keep(worker, flow, arrival);
}

static const char *parse(struct arrival *arrival, const struct dp_reliable *reliable,
                         size_t start) {
    const struct dp_frame *frame = arrival->frame;
    const struct dp_shim *shim = arrival->shim = (const void *)(frame->data + start);
    if (frame->length < start + sizeof *shim)
        return "truncated";
    size_t strings = shim->flags & DP_SHIM_PEERSTRINGS;
    start += sizeof *shim + strings * reliable->words * sizeof(uint64_t);
    arrival->payload = frame->data + start;
    arrival->length = be16toh(shim->length);
    arrival->sequence = be32toh(shim->sequence);
    uint16_t port = be16toh(shim->port);
    if (shim->type < DP_SHIM_DATA || shim->type > DP_SHIM_HEARTBEAT || strings > 2 ||
        (shim->type == DP_SHIM_HEARTBEAT) != !arrival->length ||
        (shim->flags & DP_LOSSLESS && !port))
        return "reliable_malformed";
    if (start + arrival->length > frame->length)
        return "truncated";
    if (arrival->length > reliable->slot_size)
        return "too_big";
    return port && !(reliable->bound[port / 8] >> port % 8 & 1) ? "reliable_closed_port" : NULL;
}

static void receive(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_reliable_settings *settings) {
    struct dp_reliable *reliable = settings->reliable;
    struct arrival arrival = {.frame = frame};
    const char *fault = parse(&arrival, reliable, dp_bier_size(settings->bier));
    if (fault) {
        dp_drop(worker, frame, fault);
        return;
    }
    const struct dp_shim *shim = arrival.shim;
    struct dp_sequence *flow =
        dp_sequence_find(reliable, be16toh(shim->source), be32toh(shim->flow), false);
    bool opens = shim->type != DP_SHIM_REPAIR && !(shim->flags & DP_CLOSED);
    if (!flow && !(opens && (flow = join(worker, reliable, &arrival)))) {
        dp_drop(worker, frame, opens ? "reliable_too_many_flows" : "reliable_unknown_flow");
        return;
    }
    DP_TRACE(worker, frame, "reliable flow %08x from BFR %u: packet %u, and %u is next to deliver",
             flow->id, flow->source, arrival.sequence, flow->delivered);
    flow->arrival_port = frame->port;
    fault = accept(worker, flow, &arrival);
    dp_wake(worker, flow, dp_deliver_ready(worker, flow));
    if (shim->type != DP_SHIM_REPAIR && !flow->strayed)
        report(worker, flow, &arrival);
    if (fault)
        dp_drop(worker, frame, fault);
    else
        dp_consume(worker, frame);
}
DP_BEHAVIOUR(dp_reliable_receive, receive)
