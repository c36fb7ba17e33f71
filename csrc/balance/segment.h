/* Flows as clients see them, and the TCP segments that balancers and agents read and make. */
#pragma once
#include "core/behaviour.h"
#include "core/parse.h"

struct dp_tuple {
    union dp_address source, destination;
    struct dp_ports ports;
    uint8_t protocol;
};

DP_INLINE struct dp_tuple dp_tuple_of(const struct dp_frame *frame, struct dp_ports ports) {
    return (struct dp_tuple){dp_source(frame), dp_destination(frame), ports, frame->protocol};
}

DP_INLINE struct dp_tuple dp_reversed(const struct dp_tuple *tuple) {
    return (struct dp_tuple){tuple->destination,
                             tuple->source,
                             {tuple->ports.destination, tuple->ports.source},
                             tuple->protocol};
}

DP_INLINE uint64_t dp_tuple_hash(const struct dp_hash_key *key, const struct dp_tuple *tuple) {
    return dp_hash(key, &tuple->source, &tuple->destination,
                   dp_hash_ports(tuple->protocol, tuple->ports.source, tuple->ports.destination));
}

DP_INLINE bool dp_has_bit(const uint8_t *bits, size_t number) {
    return bits[number / 8] >> number % 8 & 1;
}

/* Whether a port is a service's, which has the `first` and any `others`. */
DP_INLINE bool dp_is_among(uint16_t port, uint16_t first, const uint8_t *others) {
    return dp_likely(port == first) || (others && dp_has_bit(others, port));
}

/* The TCP header, or NULL. */
DP_INLINE struct dp_tcp *dp_tcp(const struct dp_frame *frame) {
    return frame->protocol == DP_PROTOCOL_TCP ? dp_transport(frame, sizeof(struct dp_tcp)) : NULL;
}

DP_INLINE bool dp_opens(const struct dp_tcp *tcp) {
    return (tcp->flags & (DP_SYN | DP_ACK | DP_RST)) == DP_SYN;
}

/* The payload's bytes. */
uint32_t dp_tcp_length(const struct dp_frame *frame);

/* RFC 7323 section 3.2. */
struct DP_UNALIGNED_WIRE dp_timestamps {
    uint8_t kind, length;
    uint32_t value, echo;
};
enum { DP_OPTION_END = 0, DP_OPTION_NOTHING = 1, DP_OPTION_TIMESTAMPS = 8 };

struct dp_timestamps *dp_find_timestamps(const struct dp_frame *frame);

/* Of a frame with a TCP header; or NULL. */
DP_INLINE struct dp_timestamps *dp_timestamps(const struct dp_frame *frame) {
    static const uint8_t usual[] = {DP_OPTION_NOTHING, DP_OPTION_NOTHING, DP_OPTION_TIMESTAMPS,
                                    sizeof(struct dp_timestamps)};
    const size_t size = sizeof(struct dp_tcp) + 2 + sizeof(struct dp_timestamps);
    struct dp_tcp *tcp = dp_transport(frame, size);
    if (dp_likely(tcp && dp_tcp_size(tcp) >= size && !memcmp(tcp + 1, usual, sizeof usual)))
        return (void *)((uint8_t *)(tcp + 1) + 2);
    return dp_find_timestamps(frame);
}

/* Writes a word of the TCP header, at any offset, and fixes the checksum. */
void dp_tcp_rewrite(struct dp_frame *frame, void *field, uint32_t value);

bool dp_is_icmp_error(const struct dp_frame *frame);

/* If the frame is an ICMP error about a packet from `vip`: that flow, as its client sends it. */
bool dp_quoted_tuple(const struct dp_frame *frame, const union dp_address *vip,
                     struct dp_tuple *tuple);

struct dp_segment {
    uint8_t flags;
    uint32_t sequence, acknowledgement;
    const void *options, *payload;
    size_t options_size, payload_size;
};

/* A parsed packet of the router's own, or NULL. */
struct dp_frame *dp_make_segment(struct dp_worker *worker, const struct dp_frame *cause,
                                 const struct dp_tuple *tuple, const struct dp_segment *segment);

struct dp_frame *dp_make_datagram(struct dp_worker *worker, const struct dp_tuple *tuple,
                                  const void *payload, size_t size);

/* Resets the sender of a TCP packet of that flow, which is not consumed. */
void dp_reset(struct dp_worker *worker, const struct dp_frame *packet,
              const struct dp_tuple *tuple);
