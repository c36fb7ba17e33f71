#include "core/gso.h"

bool dp_parse_merged(struct dp_merged *merged, const struct dp_frame *frame, size_t tail) {
    bool tcp = frame->gso_type != DP_GSO_UDP;
    if (!frame->gso_size ||
        !dp_find_nesting(&merged->nesting, frame, tcp ? DP_PROTOCOL_TCP : DP_PROTOCOL_UDP, tail))
        return false;
    const struct dp_frame *inner = dp_innermost(&merged->nesting);
    size_t least = tcp ? sizeof(struct dp_tcp) : sizeof(struct dp_udp);
    const uint8_t *header = dp_transport(inner, least);
    size_t size = header && tcp ? dp_tcp_size((const void *)header) : least;
    if (size < least || !dp_transport(inner, size))
        return false;
    merged->data = frame->data;
    merged->transport = (size_t)(header - frame->data);
    merged->headers = merged->transport + size;
    merged->payload = frame->length - merged->headers;
    merged->gso_size = frame->gso_size;
    merged->gso_type = frame->gso_type;
    return true;
}

static void fix_ip(const struct dp_frame *layer, size_t segments_before) {
    if (dp_is_ipv6(layer)) {
        dp_ipv6(layer)->payload_length =
            htobe16((uint16_t)(layer->length - sizeof(struct dp_ipv6)));
        return;
    }
    struct dp_ipv4 *ip = dp_ipv4(layer);
    ip->total_length = htobe16((uint16_t)layer->length);
    ip->id = htobe16((uint16_t)(be16toh(ip->id) + segments_before));
    dp_ipv4_seal(ip);
}

/* Without DP_GSO_ECN, CWR is part of Accurate ECN's counter, and belongs in every segment. */
static void fix_tcp(struct dp_tcp *tcp, const struct dp_merged *merged, size_t done, bool last) {
    tcp->sequence = htobe32(be32toh(tcp->sequence) + (uint32_t)done);
    if (done && merged->gso_type & DP_GSO_ECN)
        tcp->flags &= ~DP_CWR;
    if (!last)
        tcp->flags &= ~(DP_FIN | DP_PSH);
}

static uint16_t checksum_of(const struct dp_frame *layer, uint64_t sum) {
    uint16_t checksum =
        dp_checksum(layer->data + layer->transport, layer->length - layer->transport, sum);
    return checksum || layer->protocol != DP_PROTOCOL_UDP ? checksum : 0xffff; /* 0 means none */
}

/* Of a tunnel that has one, this also covers the packet inside, which must be complete. */
static void fix_checksum(const struct dp_frame *layer, bool innermost, bool finish) {
    void *header = layer->data + layer->transport;
    struct dp_tcp *tcp = header;
    struct dp_udp *udp = header;
    struct dp_gre *gre = header;
    if (layer->protocol == DP_PROTOCOL_TCP) {
        tcp->checksum = dp_fold(dp_pseudo_sum(layer));
        if (finish)
            tcp->checksum = checksum_of(layer, 0);
    } else if (layer->protocol == DP_PROTOCOL_UDP && (innermost || udp->checksum)) {
        udp->checksum = dp_fold(dp_pseudo_sum(layer));
        if (finish)
            udp->checksum = checksum_of(layer, 0);
    } else if (layer->protocol == DP_PROTOCOL_GRE && be16toh(gre->flags) & DP_GRE_CHECKSUM) {
        gre->checksum = 0;
        if (finish)
            gre->checksum = checksum_of(layer, 0);
    }
}

void dp_cut(const struct dp_merged *merged, size_t done, struct dp_frame *piece) {
    size_t size = piece->length - merged->headers;
    bool single = size <= merged->gso_size;
    memcpy(piece->data, merged->data, merged->headers);
    memcpy(piece->data + merged->headers, merged->data + merged->headers + done, size);
    for (size_t i = merged->nesting.count; i--;) {
        struct dp_frame layer = merged->nesting.layers[i];
        layer.data = piece->data + (layer.data - merged->data);
        layer.length -= (uint32_t)(merged->payload - size);
        void *header = layer.data + layer.transport;
        fix_ip(&layer, done / merged->gso_size);
        if (layer.protocol == DP_PROTOCOL_TCP)
            fix_tcp(header, merged, done, done + size == merged->payload);
        if (layer.protocol == DP_PROTOCOL_UDP)
            ((struct dp_udp *)header)->length = htobe16((uint16_t)(layer.length - layer.transport));
        fix_checksum(&layer, i + 1 == merged->nesting.count, single);
    }
    piece->flags =
        single ? piece->flags & ~(DP_GSO | DP_PARTIAL) : piece->flags | DP_GSO | DP_PARTIAL;
    piece->gso_size = (uint16_t)merged->gso_size;
    piece->gso_type = merged->gso_type;
    piece->checksum_tail = (uint16_t)(piece->length - merged->transport);
    piece->checksum_offset = dp_checksum_offset(dp_innermost(&merged->nesting)->protocol);
}
