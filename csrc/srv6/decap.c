/* SIDs that end a tunnel: RFC 8986 sections 4.4 to 4.9. */
#include "core/offload.h"
#include "ip/ecn.h"
#include "srv6/endpoint.h"

static bool is_at_last_segment(struct dp_worker *worker, struct dp_frame *frame,
                               const struct dp_keyring *keyring) {
    if (!dp_has_segments_left(frame))
        return dp_check_srh(worker, frame, keyring);
    if (dp_routing(frame)->type != DP_ROUTING_SRH)
        return dp_reject_field(worker, frame, offsetof(struct dp_srh, type),
                               "unknown_routing_type");
    return dp_reject_field(worker, frame, offsetof(struct dp_srh, segments_left),
                           "not_last_segment");
}

static bool may_end(struct dp_worker *worker, struct dp_frame *frame, bool expected) {
    if (frame->flags & DP_FRAGMENT) {
        dp_drop(worker, frame, "fragment_to_router");
        return false;
    }
    if (!expected)
        return dp_reject_upper_layer(worker, frame, "wrong_payload");
    /* Those behind a routing header are for the last segment. */
    return dp_accept_options(worker, frame, dp_has_segments_left(frame) ? 0 : frame->transport);
}

static void take_off(struct dp_worker *worker, struct dp_frame *frame, size_t size) {
    dp_pull(frame, size);
    if (frame->outer >= size) { /* the tunnel began here too, so the hop is counted */
        frame->outer -= (uint16_t)size;
    } else {
        frame->flags &= ~(DP_HOP_COUNTED | DP_TO_GROUP);
        frame->outer = frame->inserted = frame->grown = frame->link_length = 0;
    }
    frame->flags |= DP_UNWRAPPED;
    DP_TRACE(worker, frame, "decapsulated");
}

bool dp_unwrap(struct dp_worker *worker, struct dp_frame *frame, unsigned payloads) {
    bool ipv6 = frame->protocol == DP_PROTOCOL_IPV6, ipv4 = frame->protocol == DP_PROTOCOL_IPV4;
    return may_end(worker, frame, payloads & (ipv6 * DP_IPV6_PAYLOAD | ipv4 * DP_IPV4_PAYLOAD)) &&
           dp_unwrap_at(worker, frame, frame->transport);
}

bool dp_unwrap_at(struct dp_worker *worker, struct dp_frame *frame, size_t offset) {
    bool ipv6 = frame->protocol == DP_PROTOCOL_IPV6;
    uint8_t outer_class = dp_traffic_class(frame);
    take_off(worker, frame, offset);
    size_t length = frame->length;
    const char *fault = dp_reparse(frame);
    if (!fault && dp_is_ipv6(frame) != ipv6)
        fault = "bad_ip_version";
    if (!fault && frame->flags & (DP_PARTIAL | DP_GSO))
        fault = dp_offload_check(frame, length - frame->length);
    if (!fault && !dp_merge_ecn(frame, outer_class))
        fault = "congestion_without_ecn";
    if (fault)
        dp_drop(worker, frame, fault);
    else if (dp_unlikely(frame->flags & DP_TRACED))
        dp_trace_packet(worker, frame);
    return !fault;
}

DP_INLINE void decap(struct dp_worker *worker, struct dp_frame *frame,
                     const struct dp_endpoint *endpoint) {
    if (!is_at_last_segment(worker, frame, &endpoint->keyring) ||
        !dp_unwrap(worker, frame, endpoint->payloads))
        return;
    if (endpoint->way != DP_BY_ROUTE)
        frame->table = endpoint->table;
    dp_go_on(worker, frame, endpoint);
}
DP_BEHAVIOUR(dp_srv6_decap, decap)

void dp_decapsulate(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_endpoint *endpoint) {
    decap(worker, frame, endpoint);
}

bool dp_unwrap_ethernet(struct dp_worker *worker, struct dp_frame *frame) {
    uint8_t outer_class = dp_traffic_class(frame);
    if (!may_end(worker, frame, frame->protocol == DP_PROTOCOL_ETHERNET))
        return false;
    take_off(worker, frame, frame->transport);
    struct dp_frame inner = *frame;
    if (frame->length < sizeof(struct dp_ethernet))
        dp_drop(worker, frame, "truncated");
    else if (!dp_merge_ecn(dp_parse_ip_frame(&inner) ? &inner : NULL, outer_class))
        dp_drop(worker, frame, "congestion_without_ecn");
    else
        return true;
    return false;
}

void dp_cross_connect(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port) {
    if (port->vlan)
        dp_tag(frame, DP_ETHERTYPE_VLAN, port->vlan);
    dp_transmit(worker, frame, port);
}

static void end_dx2(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_endpoint *endpoint) {
    if (is_at_last_segment(worker, frame, &endpoint->keyring) && dp_unwrap_ethernet(worker, frame))
        dp_cross_connect(worker, frame, &worker->ports[endpoint->port]);
}
DP_BEHAVIOUR(dp_srv6_end_dx2, end_dx2)
