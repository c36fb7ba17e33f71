/* The kernel can neither cut a GSO frame nor finish a checksum for a program. So the frames for
 * which the engine would do that (core/offload.c) are left to it. */
#pragma once
#include "ebpf/kernel/packet.h"

/* Describes the innermost packet of the frame as it came. */
DP_INLINE bool inspect(struct packet *original, const void *context, bool xdp, uint32_t length) {
    if (!take(original, context, xdp, length) || !parse(original))
        return false;
    original->unwrapped = is_tunnel(original->protocol);
    return !original->unwrapped || enter_tunnel(original);
}

/* Sets `gso_rest`, if it is TCP with the unfinished checksum that the engine would give it. */
DP_INLINE bool measure_gso(struct scratch *scratch, uint32_t gso_size) {
    struct packet *inner = &scratch->original;
    const struct dp_tcp *tcp = transport(inner);
    const uint32_t headers = inner->transport + dp_tcp_size(tcp);
    if (inner->protocol != DP_PROTOCOL_TCP || dp_tcp_size(tcp) < sizeof *tcp ||
        headers > inner->length || inner->padding || tcp->checksum != pseudo_sum(inner))
        return false;
    scratch->packet.gso_rest =
        inner->length > headers + gso_size ? inner->length - headers - gso_size : 0;
    return true;
}

/* A program cannot ask for a UDP checksum in each segment. */
DP_INLINE bool takes_gso(const struct dp_ebpf_port *out, const struct scratch *scratch) {
    const struct packet *packet = &scratch->packet;
    const bool came_in_tunnel = scratch->original.unwrapped;
    if (packet->resizings > 1 ||
        (packet->wrapped && packet->ipv6 && packet->protocol == DP_PROTOCOL_UDP) ||
        (packet->wrapped && came_in_tunnel))
        return false;
    /* The kernel goes on taking a decapsulated frame for a tunnel's, which may mislead a NIC. */
    if (packet->unwrapped || (packet->has_srh && !packet->wrapped && !came_in_tunnel))
        return out->offloads == DP_OFFLOADS_WITH_SRH;
    return out->offloads != DP_NO_OFFLOADS;
}

DP_INLINE bool takes_unfinished(const struct dp_ebpf_port *out, const struct packet *packet) {
    return out->offloads >= DP_OFFLOADS_IN_SOFTWARE ||
           (out->offloads == DP_OFFLOADS_IN_HARDWARE && !packet->has_srh && !packet->resizings &&
            packet->protocol == DP_PROTOCOL_TCP);
}

FUNCTION sum_chunk(struct scratch *scratch) {
    uint64_t sum = 0;
    for (size_t i = 0; scratch && i < sizeof scratch->chunk / sizeof *scratch->chunk; i++) {
        sum += scratch->chunk[i];
        scratch->chunk[i] = 0;
    }
    return dp_fold(sum);
}

/* A program is not told, so it looks: see is_unfinished in ports/virtio.c. A datagram may be a
 * tunnel around anything, but then its own checksum is right only once all inside is finished. */
DP_INLINE bool is_finished(struct scratch *scratch, const void *context, bool xdp) {
    enum { MOST_CHUNKS = 8 };
    struct packet *inner = &scratch->original;
    const struct dp_tcp *tcp = transport(inner);
    const uint32_t size = inner->length - inner->transport;
    const uint32_t start = inner->start + inner->transport - (NETWORK - LINK);
    if (inner->protocol == DP_PROTOCOL_TCP)
        return size >= sizeof *tcp && tcp->checksum != pseudo_sum(inner);
    if (inner->protocol != DP_PROTOCOL_UDP || size > MOST_CHUNKS * sizeof scratch->chunk)
        return inner->protocol == DP_PROTOCOL_ICMP || inner->protocol == DP_PROTOCOL_ICMPV6;
    uint64_t sum = (uint32_t)pseudo_sum(inner);
    for (uint32_t done = 0; done < MOST_CHUNKS * sizeof scratch->chunk && done < size;
         done += sizeof scratch->chunk) {
        load(context, xdp, start + done, scratch->chunk, size - done, sizeof scratch->chunk);
        sum += (uint32_t)sum_chunk(scratch);
    }
    return dp_fold(sum) == 0xffff;
}
