/* The examples as a careful user would write them in C, for the benchmark to compare with. They
 * know their own packets: keys are packed, and each checksum is adjusted once. */
#include <dataplane.h>

struct flow {
    uint32_t source, destination;
    struct dp_ports ports;
    uint32_t protocol;
};

static inline struct dp_ports *ports_of(const struct dp_frame *frame) {
    return frame->protocol == DP_PROTOCOL_UDP   ? dp_transport(frame, sizeof(struct dp_udp))
           : frame->protocol == DP_PROTOCOL_TCP ? dp_transport(frame, sizeof(struct dp_tcp))
                                                : NULL;
}

static inline void adjust(void *checksum, uint64_t added) {
    struct dp_ports *field = checksum; /* it may be unaligned */
    field->source = (uint16_t)~dp_fold((uint16_t)~field->source + added);
}

struct firewall {
    struct dp_map *flows, *flows6;
    struct dp_counter *refused;
    int64_t inside;
};

DP_INLINE bool admits(struct dp_worker *worker, struct dp_map *map, bool outbound, const void *key,
                      size_t size) {
    return outbound ? dp_map_put(worker, map, key, size) : dp_map_get(worker, map, key, size);
}

DP_INLINE void firewall(struct dp_worker *worker, struct dp_frame *frame,
                        const struct firewall *own) {
    const struct dp_ports *ports = ports_of(frame);
    bool out = frame->port == own->inside, passes = true;
    if (ports) {
        struct dp_ports ordered =
            out ? *ports : (struct dp_ports){ports->destination, ports->source};
        if (dp_is_ipv4(frame)) {
            const struct dp_ipv4 *ip = dp_ipv4(frame);
            struct flow key = {out ? ip->source : ip->destination,
                               out ? ip->destination : ip->source, ordered, frame->protocol};
            passes = admits(worker, own->flows, out, &key, sizeof key);
        } else {
            const struct dp_ipv6 *ip = dp_ipv6(frame);
            struct {
                union dp_address inside, outside;
                struct dp_ports ports;
                uint32_t protocol;
            } key = {out ? ip->source : ip->destination, out ? ip->destination : ip->source,
                     ordered, frame->protocol};
            passes = admits(worker, own->flows6, out, &key, sizeof key);
        }
    }
    if (passes) {
        dp_pass(worker, frame, false);
    } else {
        dp_counter_add(worker, own->refused, 1);
        dp_drop(worker, frame, "no_state");
    }
}
DP_BEHAVIOUR(Firewall, firewall)

struct nat {
    struct dp_map *sessions;
    uint32_t public, inside;
};

struct session {
    uint32_t address;
    uint16_t port;
    uint64_t renewed;
};

/* Writes both directions. A flow that has no port yet gets a free one. */
static const struct session *renew(struct dp_worker *worker, const struct nat *own,
                                   struct flow flow, uint16_t port) {
    struct flow back = {
        flow.destination, own->public, {flow.ports.destination, port}, flow.protocol};
    for (unsigned attempt = 0; !port && attempt < 64; attempt++) {
        back.ports.destination =
            htobe16(1024 + (be16toh(flow.ports.source) + attempt * 7919) % 64512);
        port = dp_map_get(worker, own->sessions, &back, sizeof back) ? 0 : back.ports.destination;
    }
    struct session *session = port ? dp_map_put(worker, own->sessions, &back, sizeof back) : NULL;
    if (session)
        *session = (struct session){flow.source, flow.ports.source, worker->now};
    if (session && (session = dp_map_put(worker, own->sessions, &flow, sizeof flow)))
        *session = (struct session){own->public, port, worker->now};
    return session;
}

/* It leaves out ICMP errors, which the benchmark does not send. */
DP_INLINE void nat(struct dp_worker *worker, struct dp_frame *frame, const struct nat *own) {
    struct dp_ports *ports = dp_is_ipv4(frame) ? ports_of(frame) : NULL;
    if (!ports) {
        dp_drop(worker, frame, "not_translatable");
        return;
    }
    struct dp_ipv4 *ip = dp_ipv4(frame);
    const bool out = frame->port == own->inside;
    struct flow flow = {ip->source, ip->destination, *ports, frame->protocol};
    const struct session *session = dp_map_get(worker, own->sessions, &flow, sizeof flow);
    if (out && (!session || worker->now > session->renewed + 10 * DP_SECOND))
        session = renew(worker, own, flow, session ? session->port : 0);
    if (!session) {
        dp_drop(worker, frame, "no_session");
        return;
    }
    uint64_t added = (uint64_t) ~(out ? flow.source : flow.destination) + session->address;
    uint16_t old_port = out ? flow.ports.source : flow.ports.destination;
    if (out)
        ip->source = session->address, ports->source = session->port;
    else
        ip->destination = session->address, ports->destination = session->port;
    adjust(&ip->checksum, added);
    added += (uint16_t)~old_port + session->port;
    struct dp_udp *udp = (void *)ports;
    if (frame->protocol == DP_PROTOCOL_TCP) {
        adjust(&((struct dp_tcp *)ports)->checksum, added);
    } else if (udp->checksum) {
        adjust(&udp->checksum, added);
        udp->checksum = udp->checksum ? udp->checksum : 0xffff;
    }
    dp_pass(worker, frame, !out);
}
DP_BEHAVIOUR(Nat44, nat)

/* In whole words, since a map's loads would wait for smaller stores. */
static inline union dp_address source_of(const struct dp_frame *frame) {
    uint64_t ipv4 = htobe64(UINT64_C(0xffff) << 32 | be32toh(dp_ipv4(frame)->source));
    const union dp_address *ipv6 = &dp_ipv6(frame)->source;
    return (union dp_address){.words = {dp_is_ipv4(frame) ? 0 : ipv6->words[0],
                                        dp_is_ipv4(frame) ? ipv4 : ipv6->words[1]}};
}

struct policer {
    struct dp_map *buckets;
    double rate, burst;
};

DP_INLINE void police(struct dp_worker *worker, struct dp_frame *frame, const struct policer *own) {
    const union dp_address source = source_of(frame);
    const double now = (double)(int64_t)worker->now * 1e-9 + 1;
    struct {
        double tokens, last;
    } *bucket = dp_map_put(worker, own->buckets, &source, sizeof source);
    double tokens =
        bucket && bucket->last ? bucket->tokens + (now - bucket->last) * own->rate : own->burst;
    tokens = tokens < own->burst ? tokens : own->burst;
    if (!bucket || tokens < frame->length) {
        dp_drop(worker, frame, "over_rate");
        return;
    }
    bucket->tokens = tokens - frame->length;
    bucket->last = now;
    dp_pass(worker, frame, false);
}
DP_BEHAVIOUR(Police, police)

struct heavy {
    struct dp_map *sketch, *heavy;
    int64_t threshold;
};

DP_INLINE void find_heavy(struct dp_worker *worker, struct dp_frame *frame,
                          const struct heavy *own) {
    static const uint64_t multipliers[] = {0x9e3779b97f4a7c15, 0xc2b2ae3d27d4eb4f,
                                           0x165667b19e3779f9};
    const union dp_address source = source_of(frame);
    const uint64_t folded =
        dp_is_ipv4(frame) ? be32toh(source.quads[3]) : be64toh(source.words[0] ^ source.words[1]);
    int64_t now = (int64_t)(worker->now / DP_SECOND), estimate = INT64_MAX;
    for (uint64_t row = 0; row < 3; row++) {
        uint64_t key = row << 12 | folded * multipliers[row] >> 52;
        int64_t *cell = dp_map_put(worker, own->sketch, &key, sizeof key);
        cell[1] = frame->length + (cell[0] == now ? cell[1] : 0);
        cell[0] = now;
        estimate = cell[1] < estimate ? cell[1] : estimate;
    }
    int64_t *bytes;
    if (estimate > own->threshold &&
        (bytes = dp_map_put(worker, own->heavy, &source, sizeof source)))
        *bytes = estimate;
    dp_pass(worker, frame, false);
}
DP_BEHAVIOUR(HeavyHitters, find_heavy)

DP_INLINE void stamp(struct dp_worker *worker, struct dp_frame *frame, const uint8_t node[2]) {
    struct dp_srh *srh = dp_is_ipv6(frame) ? dp_sound_srh(frame) : NULL;
    if (!srh || !srh->segments_left || srh->length == 255 || !dp_has_room(worker, frame, 8)) {
        dp_drop(worker, frame, "no_segments_left");
        return;
    }
    struct dp_ipv6 *ip = dp_ipv6(frame);
    const size_t front = frame->routing + dp_extension_size(srh);
    const uint32_t time = htobe32((uint32_t)(worker->now / 1000));
    uint8_t tlv[8] = {252, 6, node[0], node[1]};
    memcpy(tlv + 4, &time, sizeof time);
    ip->payload_length = htobe16(be16toh(ip->payload_length) + sizeof tlv);
    ip->destination = srh->segments[--srh->segments_left];
    srh->length++;
    memmove(dp_push(frame, sizeof tlv), ip, front);
    memcpy(frame->data + front, tlv, sizeof tlv);
    dp_continue(worker, frame);
}
DP_BEHAVIOUR(EndStamp, stamp)

/* It leaves out IPv4, which the benchmark does not send. */
DP_INLINE void echo(struct dp_worker *worker, struct dp_frame *frame, const void *unused) {
    struct dp_icmp *icmp = dp_transport(frame, sizeof *icmp);
    if (!icmp || frame->protocol != DP_PROTOCOL_ICMPV6 || icmp->type != 128 || frame->routing) {
        dp_pass(worker, frame, false);
        return;
    }
    struct dp_ipv6 *ip = dp_ipv6(frame);
    const union dp_address source = ip->source;
    ip->source = ip->destination;
    ip->destination = source;
    ip->hop_limit = 64;
    icmp->type = 129;
    adjust(&icmp->checksum, htobe16(0x0100));
    dp_pass(worker, frame, true);
    (void)unused;
}
DP_BEHAVIOUR(Echo, echo)
