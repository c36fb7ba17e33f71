/* What a SID does: RFC 8986 section 4, and RFC 9800 for compressed SIDs. */
#pragma once
#include "srv6/insert.h"
#include "srv6/tunnel.h"

enum dp_flavour { DP_PSP = 1, DP_USP = 2, DP_USD = 4, DP_NEXT_CSID = 8 };
enum dp_payload { DP_IPV6_PAYLOAD = 1, DP_IPV4_PAYLOAD = 2 };

/* How a packet goes on from its SID. */
enum dp_way { DP_BY_ROUTE, DP_BY_TABLE, DP_BY_ADJACENCY, DP_BY_TUNNEL };

struct dp_endpoint {
    struct dp_keyring keyring;
    uint8_t flavours, way;
    uint8_t payloads;              /* that it decapsulates */
    uint8_t block_size, csid_size; /* in bytes */
    uint16_t table;                /* of the packet inside, and for DP_BY_TABLE */
    uint16_t port;                 /* End.DX2's */
    uint32_t adjacency;            /* an action that forwards */
    struct dp_tunnel tunnel;       /* End.B6.Encaps's */
    struct dp_insertion insertion; /* End.B6's */
};

/* End, End.X, End.T and End.B6.Encaps. */
void dp_srv6_end(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_srv6_end_b6(struct dp_worker *worker, struct dp_frame **frames, size_t count);
/* End.DX4, End.DX6, End.DT4, End.DT6 and End.DT46. */
void dp_srv6_decap(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_srv6_end_dx2(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* C only. */
#include "core/parse.h"

/* The steps that behaviours share. Those that return a bool give false if the frame is gone. */

DP_INLINE bool dp_reject_field(struct dp_worker *worker, struct dp_frame *frame, size_t field,
                               const char *reason) {
    dp_reject(worker, frame, DP_BAD_FIELD, (uint32_t)(frame->routing + field), reason);
    return false;
}

/* Section 4.1.1. */
DP_INLINE bool dp_reject_upper_layer(struct dp_worker *worker, struct dp_frame *frame,
                                     const char *reason) {
    dp_reject(worker, frame, DP_BAD_UPPER_LAYER, frame->transport, reason);
    return false;
}

DP_INLINE bool dp_has_segments_left(const struct dp_frame *frame) {
    return frame->routing && dp_routing(frame)->segments_left;
}

/* Section 4.1, lines S01 to S12: all that comes before the packet moves on. */
DP_INLINE bool dp_may_advance(struct dp_worker *worker, struct dp_frame *frame,
                              const struct dp_keyring *keyring) {
    const struct dp_srh *srh = dp_routing(frame);
    if (dp_unlikely(!dp_has_segments_left(frame)))
        return dp_reject_upper_layer(worker, frame, "no_segments_left");
    if (dp_unlikely(frame->routing != sizeof(struct dp_ipv6)) &&
        !dp_accept_options(worker, frame, frame->routing))
        return false;
    if (dp_unlikely(srh->type != DP_ROUTING_SRH))
        return dp_reject_field(worker, frame, offsetof(struct dp_srh, type),
                               "unknown_routing_type");
    if (dp_unlikely(!dp_count_hop(worker, frame)))
        return false;
    if (dp_unlikely(!dp_srh_is_sound(srh)))
        return dp_reject_field(worker, frame, offsetof(struct dp_srh, segments_left), "bad_srh");
    if (dp_unlikely(dp_is_multicast(&srh->segments[srh->segments_left - 1]))) {
        dp_drop(worker, frame, "multicast_segment"); /* as RFC 6554 has it for its own header */
        return false;
    }
    return dp_is_authentic(worker, frame, srh, keyring);
}

/* Lines S13 and S14. */
DP_INLINE void dp_next_segment(struct dp_worker *worker, struct dp_frame *frame) {
    struct dp_ipv6 *ip = dp_ipv6(frame);
    struct dp_srh *srh = dp_routing(frame);
    ip->destination = srh->segments[--srh->segments_left];
    DP_TRACE(worker, frame, "segments left %u, next %s", srh->segments_left,
             DP_ADDRESS_TEXT(&ip->destination));
    if (dp_unlikely(!srh->segments_left &&
                    frame->transport > frame->routing + dp_extension_size(srh)))
        dp_reparse(frame); /* a second routing header may be the active one now */
}

/* Checks the SRH, if there is one, at a SID that does not move on by it. */
bool dp_check_srh(struct dp_worker *worker, struct dp_frame *frame,
                  const struct dp_keyring *keyring);

/* Takes out the SRH at `offset`. */
void dp_pop_srh(struct dp_worker *worker, struct dp_frame *frame, size_t offset);

/* Takes the outer headers off an IP packet, which must be one of `payloads`. */
bool dp_unwrap(struct dp_worker *worker, struct dp_frame *frame, unsigned payloads);

/* The same without checks, for a packet at `offset` of the kind that frame->protocol names. */
bool dp_unwrap_at(struct dp_worker *worker, struct dp_frame *frame, size_t offset);

/* The same for an Ethernet frame, with finished checksums. */
bool dp_unwrap_ethernet(struct dp_worker *worker, struct dp_frame *frame);

/* Sends such a frame, in the port's VLAN. */
void dp_cross_connect(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port);

/* Decapsulates a packet at its last segment, and sends on what was inside. */
void dp_decapsulate(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_endpoint *endpoint);

DP_INLINE void dp_go_on(struct dp_worker *worker, struct dp_frame *frame,
                        const struct dp_endpoint *endpoint) {
    if (dp_likely(endpoint->way == DP_BY_ROUTE))
        dp_route(worker, frame);
    else if (endpoint->way == DP_BY_TABLE)
        dp_apply(worker, frame, dp_lookup_in(&worker->tables->fibs[endpoint->table], frame));
    else if (endpoint->way == DP_BY_ADJACENCY)
        dp_apply(worker, frame, endpoint->adjacency);
    else
        dp_encapsulate(worker, frame, &endpoint->tunnel);
}
