#include "core/behaviour.h"

#include <stdlib.h>

static const union dp_address *address_of(const struct dp_port_address *own) {
    return (const void *)own->bytes;
}

static bool covers(const struct dp_port_address *own, const union dp_address *address) {
    return dp_in_prefix(address, own->bytes, own->length);
}

bool dp_is_unicast(const union dp_address *address) {
    if (dp_is_mapped(address))
        return address->bytes[12] && address->bytes[12] != 127 && address->bytes[12] < 224;
    return !dp_is_multicast(address) && (address->words[0] || be64toh(address->words[1]) > 1);
}

bool dp_port_has(const struct dp_port *port, const union dp_address *address) {
    for (size_t i = 0; i < port->address_count; i++)
        if (dp_same(address_of(&port->addresses[i]), address))
            return true;
    return false;
}

static int compare(const void *one, const void *other) {
    return memcmp(one, other, sizeof(union dp_address));
}

bool dp_is_for_host(const struct dp_worker *worker, const struct dp_frame *frame) {
    if (frame->port == DP_NO_PORT || frame->flags & (DP_HOP_COUNTED | DP_UNWRAPPED | DP_OURS))
        return false;
    const struct dp_port *port = &worker->ports[frame->port];
    const union dp_address to = dp_destination(frame);
    /* A shared port takes a VIP or a SID away from the host. */
    if (port->shared && frame->action != DP_LOOK_UP &&
        (worker->actions[frame->action].flags & (DP_ANSWERS | DP_FOR_US)) == DP_ANSWERS)
        return false;
    return (port->shared && (dp_is_link_local(&to) || (to.bytes[0] == 0xff && to.bytes[1] == 2))) ||
           (port->host_address_count &&
            bsearch(&to, port->host_addresses, port->host_address_count, sizeof to, compare));
}

bool dp_is_on_link(const struct dp_port *port, const union dp_address *address) {
    for (size_t i = 0; i < port->address_count; i++)
        if (covers(&port->addresses[i], address))
            return true;
    return false;
}

/* After RFC 6724: the peer's scope counts most, then the table, the port and the peer's subnet. */
const union dp_address *dp_address_for(const struct dp_worker *worker, const struct dp_port *port,
                                       uint16_t table, const union dp_address *peer) {
    const union dp_address *best = NULL;
    int best_score = 0;
    for (const struct dp_port *at = worker->ports; at < worker->ports + worker->port_count; at++) {
        for (size_t i = 0; (at->open || at == port) && i < at->address_count; i++) {
            const union dp_address *own = address_of(&at->addresses[i]);
            int score = 8 * (dp_is_link_local(own) == dp_is_link_local(peer)) +
                        4 * (at->table == table) + 2 * (at == port) +
                        covers(&at->addresses[i], peer);
            if (dp_is_mapped(own) == dp_is_mapped(peer) && score > best_score) {
                best = own;
                best_score = score;
            }
        }
    }
    return best;
}
