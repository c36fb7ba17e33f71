/* Hands a flow's packets on in order: IP packets to the hosts, and datagrams to a socket. */
#include "bier/reliable/flow.h"
#include "core/parse.h"

/* The backlog behind a repaired packet leaves in bursts, which a host's socket can hold, at twice
 * the flow's own pace. */
enum { BURST = 16 };
#define SLOWEST_SPACING (DP_MILLISECOND / 10)

/* Moves past the next packet, and returns it if there is one. */
static const struct dp_packet *step(struct dp_sequence *flow) {
    const struct dp_packet *packet = dp_packet(flow, flow->delivered++);
    if (packet->state == DP_HELD) {
        flow->reliable->counts.delivered++;
        return packet;
    }
    flow->lost++;
    flow->reliable->counts.given_up++;
    return NULL;
}

static void send_to_hosts(struct dp_worker *worker, struct dp_sequence *flow) {
    const struct dp_packet *packet = step(flow);
    struct dp_frame *frame = packet ? dp_make(worker, packet->length) : NULL;
    if (!frame)
        return;
    memcpy(frame->data, dp_payload(flow, packet), packet->length);
    frame->port = flow->arrival_port;
    if (!dp_reparse(frame))
        flow->group = dp_destination(frame);
    dp_bier_hand_over(worker, frame, dp_settings(flow)->bier, 0);
}

static bool is_ready(const struct dp_sequence *flow) {
    return flow->delivered != flow->end && dp_packet(flow, flow->delivered)->state != DP_MISSING;
}

static enum dp_ending ending_of(const struct dp_sequence *flow) {
    if (flow->verdict == DP_LEFT_BEHIND)
        return flow->told && flow->flags & DP_CLOSED ? DP_DISMISSED : DP_CUT_OFF;
    if (flow->delivered != flow->end || !(flow->flags & (DP_ENDED | DP_CLOSED)))
        return DP_GOES_ON;
    if (flow->told)
        return flow->flags & DP_CLOSED ? DP_DISMISSED : flow->told;
    return flow->flags & DP_ENDED && flow->end == flow->latest ? DP_WHOLE : DP_CUT_OFF;
}

static bool has_datagram(const struct dp_sequence *flow) {
    return is_ready(flow) && !flow->told && flow->verdict != DP_LEFT_BEHIND;
}

uint64_t dp_deliver_ready(struct dp_worker *worker, struct dp_sequence *flow) {
    if (flow->port) {
        if (flow->reliable->waiting && (has_datagram(flow) || ending_of(flow) > flow->told)) {
            flow->reliable->waiting = false;
            worker->calling = true;
        }
        return DP_NEVER;
    }
    for (int sent = 0; sent < BURST && flow->release_at <= worker->now && is_ready(flow); sent++)
        send_to_hosts(worker, flow);
    if (!is_ready(flow))
        return DP_NEVER;
    if (flow->release_at <= worker->now)
        flow->release_at = worker->now + BURST * dp_least(flow->spacing / 2, SLOWEST_SPACING) + 1;
    return flow->release_at;
}

void dp_force_delivery(struct dp_worker *worker, struct dp_sequence *flow) {
    struct dp_packet *packet = dp_packet(flow, flow->delivered);
    if (packet->state == DP_MISSING)
        dp_give_up(flow, packet);
    if (!flow->port) {
        send_to_hosts(worker, flow);
        return;
    }
    flow->delivered++; /* its socket is too slow */
    flow->lost++;
    flow->reliable->counts.given_up++;
}

static uint8_t *tell(struct dp_sequence *flow, uint8_t *at, uint32_t length, uint16_t ending) {
    struct dp_reading reading = {flow->id, flow->lost - flow->lost_told, flow->source, ending,
                                 length};
    flow->lost_told = flow->lost;
    return mempcpy(at, &reading, sizeof reading);
}

static uint8_t *read_flow(struct dp_sequence *flow, uint8_t *at, const uint8_t *last_start,
                          uint8_t kind) {
    uint8_t *run = NULL; /* the start of the reading that the next datagram may join */
    while (at <= last_start && has_datagram(flow)) {
        const struct dp_packet *packet = step(flow);
        const uint8_t *payload = packet ? dp_payload(flow, packet) : NULL;
        if (!payload || !kind || *payload != kind || !run) {
            run = payload && *payload == kind ? at : NULL;
            at = payload
                     ? mempcpy(tell(flow, at, packet->length, DP_GOES_ON), payload, packet->length)
                     : at;
            continue;
        }
        at = mempcpy(at, payload + 1, packet->length - 1u);
        uint32_t length = (uint32_t)((size_t)(at - run) - sizeof(struct dp_reading));
        memcpy(run + offsetof(struct dp_reading, length), &length, sizeof length);
    }
    for (; at <= last_start && ending_of(flow) > flow->told; at = tell(flow, at, 0, flow->told))
        flow->told = (uint8_t)ending_of(flow);
    return at;
}

size_t dp_reliable_read(struct dp_worker *worker, struct dp_reliable *reliable, uint16_t port,
                        uint8_t *buffer, size_t capacity, uint8_t kind) {
    const uint8_t *last_start = buffer + capacity - sizeof(struct dp_reading) - reliable->slot_size;
    uint8_t *at = buffer;
    reliable->next_read++; /* so that no flow always goes first */
    for (size_t i = 0; i < reliable->key_count; i++) {
        size_t place = (reliable->next_read + i) % reliable->key_count;
        struct dp_sequence *flow = &reliable->flows[place];
        if (!reliable->keys[place] || flow->sender || flow->port != port)
            continue;
        at = read_flow(flow, at, last_start, kind);
        dp_expire(flow, flow->delivered, reliable->settings->peer_hold, worker->now);
    }
    reliable->waiting |= at == buffer;
    return (size_t)(at - buffer);
}

void dp_reliable_answer(struct dp_reliable *reliable, uint16_t source, uint32_t id,
                        uint32_t verdict) {
    struct dp_sequence *flow = dp_sequence_find(reliable, source, id, false);
    if (flow && !flow->verdict)
        flow->verdict = verdict;
}

void dp_reliable_note(struct dp_worker *worker, struct dp_reliable *reliable, uint16_t source,
                      uint32_t id, const char *bytes, size_t size) {
    const struct dp_sequence *flow = dp_sequence_find(reliable, source, id, false);
    struct DP_WIRE {
        struct dp_feedback head;
        uint8_t bytes[DP_MAX_NOTE];
    } note;
    if (!flow || size > DP_MAX_NOTE)
        return;
    memcpy(note.bytes, bytes, size);
    dp_send_feedback(worker, flow, DP_SHIM_NOTE, (void *)&note, sizeof note.head + size, NULL, 0,
                     NULL);
    dp_run(worker);
}

void dp_reliable_forget_group(struct dp_worker *worker, struct dp_reliable *reliable,
                              const char group[16]) {
    for (size_t i = 0; i < reliable->key_count; i++) {
        struct dp_sequence *flow = &reliable->flows[i];
        if (reliable->keys[i] && !flow->sender && !flow->port &&
            dp_same(&flow->group, (const void *)group))
            dp_sequence_remove(worker, flow);
    }
}

void dp_reliable_unbind(struct dp_worker *worker, struct dp_reliable *reliable, uint16_t port) {
    reliable->bound[port / 8] &= (uint8_t) ~(1u << port % 8);
    for (size_t i = 0; i < reliable->key_count; i++)
        if (reliable->keys[i] && !reliable->flows[i].sender && reliable->flows[i].port == port)
            dp_sequence_remove(worker, &reliable->flows[i]);
}
