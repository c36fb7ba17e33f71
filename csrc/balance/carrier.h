/* How packets travel between balancers, agents and servers. docs/reference/balance-formats.md
 * defines it. */
#pragma once
#include "srv6/insert.h"
#include "srv6/tunnel.h"

enum dp_encap { DP_ENCAP_SRV6, DP_ENCAP_IPIP, DP_ENCAP_GUE };

struct dp_peer {
    uint8_t prefix[16], length; /* IPv4 is mapped */
};

/* Of a balancer's service, or of the agents at one address. */
struct dp_carrier {
    uint8_t own[16];
    uint8_t encap;
    uint16_t port;                 /* GUE's */
    const struct dp_hmac_key *key; /* or NULL */
    const struct dp_peer *peers;   /* an agent's; with none it hears everyone */
    size_t peer_count;
};

/* Makes the outer headers of IPIP or GUE, for dp_wrap. Returns their size, which is at most 48. */
size_t dp_write_outer(uint8_t *header, const struct dp_carrier *carrier, const char source[16],
                      const char destination[16]);

/* C only. */
#include "core/parse.h"
#include "ip/ecn.h"

/* Variant 0 of GUE, with no options. Variant 1 has no header: an IP packet follows UDP's. */
struct DP_WIRE dp_gue {
    uint8_t variant_length, protocol;
    uint16_t flags;
};

enum { DP_LONGEST_OUTER = sizeof(struct dp_ipv6) + sizeof(struct dp_udp) };

DP_INLINE size_t dp_outer_size(bool ipv6, bool udp) {
    return (ipv6 ? sizeof(struct dp_ipv6) : sizeof(struct dp_ipv4)) + udp * sizeof(struct dp_udp);
}

bool dp_is_peer(const struct dp_carrier *carrier, const union dp_address *address);

/* Finds the packet in an IPIP or GUE tunnel, which may be cut short. False if there is none. */
bool dp_find_carried(const struct dp_frame *outer, struct dp_frame *inner);

/* Puts an IP packet behind outer headers from dp_write_outer, which a message's may follow. */
void dp_wrap(struct dp_worker *worker, struct dp_frame *frame, const void *tunnel);

/* RFC 2003 section 3.1. The model's checksum is the sum of its other fields. An agent does not
 * reassemble, so only the tunnels to stock servers may be fragmented on their way. */
DP_INLINE void dp_write_outer_ipv4(struct dp_worker *worker, struct dp_ipv4 *ip,
                                   const struct dp_ipv4 *model, size_t length, uint8_t tos,
                                   uint8_t protocol, bool may_fragment) {
    uint16_t total = htobe16((uint16_t)length), id = may_fragment ? htobe16(worker->ipv4_id++) : 0;
    uint16_t fragment = may_fragment ? 0 : htobe16(DP_DONT_FRAGMENT);
    uint32_t sum = (uint32_t)model->checksum + total + id + fragment + htobe16(tos + protocol);
    sum = (sum >> 16) + (sum & 0xffff);
    *ip = (struct dp_ipv4){.version_length = 0x45,
                           .tos = tos,
                           .total_length = total,
                           .id = id,
                           .fragment = fragment,
                           .ttl = DP_HOP_LIMIT,
                           .protocol = protocol,
                           .checksum = (uint16_t) ~(sum + (sum >> 16)),
                           .source = model->source,
                           .destination = model->destination};
}

/* The network spreads flows over its paths by this, in the source port or the flow label. */
DP_INLINE uint32_t dp_carried_hash(uint32_t source, struct dp_ports ports) {
    return (uint32_t)(((uint64_t)source << 32 | (uint32_t)ports.source << 16 | ports.destination) *
                          DP_GOLDEN >>
                      32);
}

DP_INLINE void dp_finish_outer_ipv6(struct dp_ipv6 *ip, uint16_t payload_length, uint8_t tos,
                                    uint8_t protocol, uint32_t hash) {
    ip->version_class_label |= htobe32((uint32_t)tos << DP_CLASS_SHIFT | hash >> 12 | 1);
    ip->payload_length = payload_length;
    ip->next_header = protocol;
}

DP_INLINE uint16_t dp_entropy_port(uint32_t hash) { return htobe16(0xc000 | hash >> 18); }

/* dp_wrap, but faster, for a TCP packet or a datagram of IPv4 in a tunnel of IPv4 without a
 * message. */
DP_INLINE void dp_wrap_ipv4(struct dp_worker *worker, struct dp_frame *frame,
                            const struct dp_tunnel *tunnel, bool udp) {
    const size_t size = dp_outer_size(false, udp), length = frame->length + size;
    const struct dp_neighbour *neighbour =
        dp_likely(frame->fast_path) ? dp_ready_neighbour(worker, tunnel->onward, length) : NULL;
    if (dp_unlikely(!neighbour)) {
        dp_wrap(worker, frame, tunnel);
        return;
    }
    struct dp_ipv4 *inner = dp_ipv4(frame), *outer = (void *)(frame->data - size);
    const struct dp_ipv4 *model = (const void *)tunnel->header;
    const bool may_fragment = !(inner->fragment & htobe16(DP_DONT_FRAGMENT));
    const uint8_t tos = inner->tos;
    if (udp) {
        const struct dp_ports *ports = (const void *)(frame->data + frame->transport);
        *(struct dp_udp *)(outer + 1) =
            (struct dp_udp){{dp_entropy_port(dp_carried_hash(inner->source, *ports)),
                             ((const struct dp_udp *)(model + 1))->ports.destination},
                            .length = htobe16((uint16_t)(length - sizeof *outer))};
    }
    dp_lower_ttl(inner);
    dp_send_from(frame, neighbour, (uint8_t *)outer, DP_ETHERTYPE_IPV4);
    dp_write_outer_ipv4(worker, outer, model, length, tos, udp ? DP_PROTOCOL_UDP : DP_PROTOCOL_IPV4,
                        may_fragment);
}
