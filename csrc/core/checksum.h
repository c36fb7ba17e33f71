/* The Internet checksum (RFC 1071). Sums stay in the wire's byte order throughout. */
#pragma once
#include "core/wire.h"

DP_INLINE uint64_t dp_sum(const void *data, size_t size, uint64_t sum) {
    const uint8_t *bytes = data;
    uint32_t word;
    for (; size >= sizeof word; bytes += sizeof word, size -= sizeof word) {
        memcpy(&word, bytes, sizeof word);
        sum += word;
    }
    word = 0;
    memcpy(&word, bytes, size);
    return sum + word;
}

DP_INLINE uint16_t dp_fold(uint64_t sum) {
    sum = (sum >> 32) + (sum & 0xffffffff);
    sum = (sum >> 16) + (sum & 0xffff);
    sum = (sum >> 16) + (sum & 0xffff);
    return (uint16_t)(sum + (sum >> 16));
}

/* Zero over data that holds its right checksum. */
DP_INLINE uint16_t dp_checksum(const void *data, size_t size, uint64_t sum) {
    return (uint16_t)~dp_fold(dp_sum(data, size, sum));
}

/* To UDP, 0 means none. */
DP_INLINE uint16_t dp_udp_checksum(const void *data, size_t size, uint64_t sum) {
    uint16_t checksum = dp_checksum(data, size, sum);
    return checksum ? checksum : 0xffff;
}

DP_INLINE void dp_ipv4_seal(struct dp_ipv4 *ip) {
    ip->checksum = 0;
    ip->checksum = dp_checksum(ip, dp_ipv4_size(ip), 0);
}

/* The pseudo-header of a parsed frame. RFC 8200 section 8.1: it holds the final destination. */
static inline uint64_t dp_pseudo_sum(const struct dp_frame *frame) {
    uint64_t sum = (uint64_t)htobe32(frame->length - frame->transport) + htobe16(frame->protocol);
    if (dp_is_ipv4(frame))
        return sum + dp_ipv4(frame)->source + dp_ipv4(frame)->destination;
    const struct dp_srh *srh = dp_sound_srh(frame);
    bool routed = srh && srh->segments_left;
    const union dp_address *last = routed ? &srh->segments[0] : &dp_ipv6(frame)->destination;
    return dp_sum(last, sizeof *last, dp_sum(&dp_ipv6(frame)->source, sizeof *last, sum));
}
