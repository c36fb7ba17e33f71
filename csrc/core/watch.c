#include "core/watch.h"
#include "core/parse.h"

enum { DEEPEST = 4 };

static bool covers(const struct dp_filter *filter, const union dp_address *address) {
    return dp_in_prefix(address, filter->address, filter->length);
}

static bool has_address(const struct dp_filter *filter, const struct dp_frame *packet) {
    union dp_address source = dp_source(packet), destination = dp_destination(packet);
    const struct dp_srh *srh = dp_is_ipv6(packet) ? dp_routing(packet) : NULL;
    size_t count = srh && srh->type == DP_ROUTING_SRH ? srh->length / 2u : 0;
    for (size_t i = 0; i < count && i <= srh->last_entry; i++)
        if (covers(filter, &srh->segments[i]))
            return true;
    return covers(filter, &source) || covers(filter, &destination);
}

static bool has_transport(const struct dp_filter *filter, const struct dp_frame *packet) {
    const struct dp_ports *ports = dp_transport(packet, sizeof *ports);
    uint8_t protocol = packet->protocol == DP_PROTOCOL_ICMPV6 ? DP_PROTOCOL_ICMP : packet->protocol;
    uint16_t number = htobe16(filter->number);
    if (filter->protocol && filter->protocol != protocol)
        return false;
    return !number || (ports && (protocol == DP_PROTOCOL_TCP || protocol == DP_PROTOCOL_UDP) &&
                       (ports->source == number || ports->destination == number));
}

bool dp_passes(const struct dp_filter *filter, const struct dp_frame *frame, uint16_t port) {
    struct dp_frame packet = {.data = frame->data, .length = frame->length};
    bool address = !filter->length, transport = !filter->protocol && !filter->number;
    uint16_t vlan;
    if (filter->port && filter->port != port + 1)
        return false;
    if (address && transport)
        return true;
    if (dp_parse_link(&packet, &vlan) || !dp_is_ip(&packet))
        return false;
    for (int depth = 0; depth < DEEPEST && !dp_reparse(&packet); depth++) {
        address = address || has_address(filter, &packet);
        transport = transport || has_transport(filter, &packet);
        if (packet.flags & DP_LATE_FRAGMENT ||
            (packet.protocol != DP_PROTOCOL_IPV6 && packet.protocol != DP_PROTOCOL_IPV4))
            break;
        dp_pull(&packet, packet.transport);
    }
    return address && transport;
}

void dp_capture(struct dp_capture *capture, uint64_t now, uint16_t port, bool sent,
                struct dp_frame *const *frames, size_t count) {
    for (size_t i = 0; i < count; i++) {
        struct dp_captured record = {now, frames[i]->length, port, sent};
        size_t size = (sizeof record + record.length + 7) / 8 * 8;
        if (!dp_passes(&capture->filter, frames[i], port))
            continue;
        if (size > capture->size - capture->used) {
            capture->missed++;
            continue;
        }
        memcpy(mempcpy(capture->bytes + capture->used, &record, sizeof record), frames[i]->data,
               record.length);
        capture->used += size;
    }
}
