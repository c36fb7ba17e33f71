/* NACKs and reports: UDP between the routers' SIDs. An SRH leads a NACK through peers. */
#include "bier/reliable/flow.h"
#include "srv6/endpoint.h"

/* False if the id has none. */
static bool sid_of(const struct dp_reliable_settings *settings, uint16_t id,
                   union dp_address *sid) {
    if (settings->sids) {
        if (id >= settings->sid_count)
            return false;
        memcpy(sid, settings->sids + id * sizeof *sid, sizeof *sid);
        return sid->words[0] | sid->words[1];
    }
    memcpy(sid, settings->sid, sizeof *sid);
    sid->bytes[settings->id_at] = (uint8_t)(id >> 8);
    sid->bytes[settings->id_at + 1] = (uint8_t)id;
    return true;
}

static void seal(struct dp_frame *frame) {
    struct dp_udp *udp = dp_transport(frame, sizeof *udp);
    udp->checksum = 0;
    udp->checksum = dp_udp_checksum(udp, frame->length - frame->transport, dp_pseudo_sum(frame));
}

void dp_send_feedback(struct dp_worker *worker, const struct dp_sequence *flow, uint8_t type,
                      struct dp_feedback *message, size_t size, const uint16_t *peers, size_t count,
                      const struct dp_frame *cause) {
    const struct dp_reliable_settings *settings = dp_settings(flow);
    struct dp_frame *frame = dp_make_ours(worker, cause, size);
    if (!frame)
        return;
    union dp_address own, path[1 + DP_MAX_PEERS]; /* from its end, as in an SRH */
    if (!sid_of(settings, flow->source, path) || !sid_of(settings, settings->bier->id, &own)) {
        dp_drop(worker, frame, "reliable_no_sid");
        return;
    }
    uint8_t left = 0;
    while (count--)
        left += sid_of(settings, peers[count], &path[left + 1]);
    *message = (struct dp_feedback){.type = type,
                                    .sender = htobe16(settings->bier->id),
                                    .source = htobe16(flow->source),
                                    .flow = htobe32(flow->id)};
    memcpy(frame->data, message, size);
    struct dp_udp *udp = dp_push(frame, sizeof *udp);
    *udp = (struct dp_udp){.ports = {htobe16(DP_FEEDBACK_PORT), htobe16(DP_FEEDBACK_PORT)},
                           .length = htobe16((uint16_t)frame->length)};
    if (left) {
        struct dp_srh *srh = dp_push(frame, dp_srh_size(left + 1u));
        *srh = (struct dp_srh){
            DP_PROTOCOL_UDP, (uint8_t)(2 * (left + 1)), DP_ROUTING_SRH, left, left, 0, 0};
        memcpy(srh->segments, path, (left + 1u) * sizeof *path);
    }
    dp_ip_wrap(worker, frame, &own, &path[left], left ? DP_PROTOCOL_ROUTING : DP_PROTOCOL_UDP,
               DP_HOP_LIMIT, 0);
    seal(frame);
    frame->table = 0;
    dp_route(worker, frame);
}

static const char *check(const struct dp_frame *frame) {
    const struct dp_udp *udp = dp_transport(frame, sizeof *udp + sizeof(struct dp_feedback));
    if (!udp || frame->protocol != DP_PROTOCOL_UDP || frame->flags & DP_FRAGMENT ||
        udp->ports.destination != htobe16(DP_FEEDBACK_PORT))
        return "reliable_malformed";
    uint8_t type = ((const struct dp_feedback *)(udp + 1))->type;
    size_t size = type == DP_SHIM_NACK     ? sizeof(struct dp_nack)
                  : type == DP_SHIM_REPORT ? sizeof(struct dp_report)
                                           : 0;
    if (type < DP_SHIM_NACK || type > DP_SHIM_NOTE || !dp_transport(frame, sizeof *udp + size))
        return "reliable_malformed";
    return dp_checksum(udp, frame->length - frame->transport, dp_pseudo_sum(frame)) ? "bad_checksum"
                                                                                    : NULL;
}

/* Section 6.2.1: what this router cannot repair goes on to the next segment. */
static void take_nack(struct dp_worker *worker, struct dp_frame *frame,
                      struct dp_reliable *reliable, struct dp_sequence *flow,
                      struct dp_nack *nack) {
    static const struct dp_keyring no_keys;
    uint64_t asked = be64toh(nack->wanted), wanted = asked;
    if (flow)
        wanted =
            dp_accept_nack(worker, flow, be16toh(nack->head.sender), be32toh(nack->first), asked);
    DP_TRACE(worker, frame, "NACK from BFR %u: %d of %d packets will be repaired here",
             be16toh(nack->head.sender), __builtin_popcountll(asked ^ wanted),
             __builtin_popcountll(asked));
    if (!wanted) {
        dp_consume(worker, frame);
    } else if (!dp_has_segments_left(frame)) {
        dp_drop(worker, frame, flow ? "reliable_cannot_repair" : "reliable_unknown_flow");
    } else if (dp_may_advance(worker, frame, &no_keys)) {
        dp_next_segment(worker, frame);
        nack->wanted = htobe64(wanted);
        seal(frame);
        reliable->counts.nacks_passed_on++;
        dp_route(worker, frame);
    }
}

static void take(struct dp_worker *worker, struct dp_frame *frame,
                 const struct dp_reliable_settings *settings) {
    if (frame->protocol == DP_PROTOCOL_ICMPV6 && !dp_has_segments_left(frame)) {
        dp_deliver(worker, frame, NULL);
        return;
    }
    const char *fault = check(frame);
    if (fault) {
        dp_drop(worker, frame, fault);
        return;
    }
    struct dp_feedback *message = (void *)(frame->data + frame->transport + sizeof(struct dp_udp));
    uint16_t source = be16toh(message->source);
    struct dp_sequence *flow = dp_sequence_find(settings->reliable, source, be32toh(message->flow),
                                                source == settings->bier->id);
    if (message->type == DP_SHIM_NACK) {
        take_nack(worker, frame, settings->reliable, flow, (void *)message);
    } else if (message->type == DP_SHIM_NOTE && flow && flow->sender && flow->sender->notes) {
        dp_inbox_put(worker, flow->sender->notes, frame,
                     (size_t)((uint8_t *)(message + 1) - frame->data),
                     (struct dp_letter){.sender = be16toh(message->sender)});
    } else if (message->type == DP_SHIM_REPORT && flow && flow->sender) {
        dp_hear_report(worker, flow->sender, (void *)message);
        dp_consume(worker, frame);
    } else {
        dp_drop(worker, frame, "reliable_unknown_flow");
    }
}
DP_BEHAVIOUR(dp_reliable_feedback, take)
