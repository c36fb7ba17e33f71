/* The keyed flow hash. Balancers of any release and CPU must agree on it, so it never changes;
 * docs/reference/balance-formats.md defines it. It is not a cryptographic function. */
#pragma once
#include "core/frame.h"

struct dp_hash_key {
    uint64_t words[6];
};

/* C only. */
#include "core/wire.h"

#define DP_GOLDEN UINT64_C(0x9e3779b97f4a7c15)

DP_INLINE uint64_t dp_mix(uint64_t a, uint64_t b) {
#ifdef __x86_64__ /* GCC would pass the wide product through the stack */
    uint64_t high;
    __asm__("mulq %2" : "+a"(a), "=d"(high) : "rm"(b) : "cc");
    return a ^ high;
#elif defined __bpf__ /* it has no wide product */
    const uint64_t a0 = (uint32_t)a, a1 = a >> 32, b0 = (uint32_t)b, b1 = b >> 32;
    const uint64_t middle = a1 * b0 + (a0 * b0 >> 32);
    return a * b ^ (a1 * b1 + (middle >> 32) + ((a0 * b1 + (uint32_t)middle) >> 32));
#else
    __extension__ unsigned __int128 product = (unsigned __int128)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
#endif
}

/* A hash whose destination is known, for many sources. */
struct dp_hash_to {
    uint64_t source_key[2], from_key, to;
};

DP_INLINE struct dp_hash_to dp_hash_to(const struct dp_hash_key *key,
                                       const union dp_address *destination, uint64_t rest) {
    const uint64_t *k = key->words;
    uint64_t to =
        dp_mix(le64toh(destination->words[0]) ^ k[2], le64toh(destination->words[1]) ^ k[3]);
    return (struct dp_hash_to){{k[0], k[1]}, k[4], to ^ rest ^ k[5]};
}

/* The two parts of the rest are joined by XOR. */
DP_INLINE uint64_t dp_hash_from(const struct dp_hash_to *hash, const union dp_address *source,
                                uint64_t rest) {
    uint64_t from = dp_mix(le64toh(source->words[0]) ^ hash->source_key[0],
                           le64toh(source->words[1]) ^ hash->source_key[1]);
    return dp_mix(dp_mix(from ^ hash->from_key, hash->to ^ rest), DP_GOLDEN);
}

DP_INLINE uint64_t dp_hash(const struct dp_hash_key *key, const union dp_address *source,
                           const union dp_address *destination, uint64_t rest) {
    struct dp_hash_to hash = dp_hash_to(key, destination, rest);
    return dp_hash_from(&hash, source, 0);
}

DP_INLINE uint64_t dp_hash_ports(uint8_t protocol, uint16_t source, uint16_t destination) {
    return (uint64_t)protocol << 32 | (uint64_t)be16toh(source) << 16 | be16toh(destination);
}

/* Of a parsed IP frame. Fragments leave the ports out, so that those of a datagram agree. */
DP_INLINE uint64_t dp_flow_hash(const struct dp_hash_key *key, const struct dp_frame *frame) {
    union dp_address source = dp_source(frame), destination = dp_destination(frame);
    const struct dp_ports *ports = dp_transport(frame, sizeof *ports);
    uint64_t rest = 0;
    if (ports && !(frame->flags & DP_FRAGMENT) &&
        (frame->protocol == DP_PROTOCOL_TCP || frame->protocol == DP_PROTOCOL_UDP))
        rest = dp_hash_ports(frame->protocol, ports->source, ports->destination);
    else if (dp_is_ipv6(frame))
        rest = be32toh(dp_ipv6(frame)->version_class_label) & DP_FLOW_LABEL;
    return dp_hash(key, &source, &destination, rest);
}

/* Moves a seeded state on. It is for simulations and choices, not for secrets. */
DP_INLINE uint64_t dp_random(uint64_t *state) {
    *state += DP_GOLDEN;
    return dp_mix(dp_mix(*state, DP_GOLDEN) ^ *state, DP_GOLDEN);
}

/* From 0 up to 1. */
DP_INLINE double dp_chance(uint64_t *state) { return (double)(dp_random(state) >> 11) * 0x1p-53; }

/* One of `count` choices, from the hash's high half. */
DP_INLINE uint32_t dp_choose(uint64_t hash, uint32_t count) {
    return (uint32_t)((hash >> 32) * count >> 32);
}
