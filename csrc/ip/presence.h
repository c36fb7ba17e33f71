/* Makes the router's addresses known on a link: to hosts by gratuitous ARP and unsolicited
 * advertisements, and to snooping switches by MLD. */
#pragma once
#include "core/worker.h"

struct dp_presence_state {
    struct dp_port *port;
    struct dp_timer announcing, reporting;
    uint32_t next_address, next_group; /* in the port's `struct dp_addresses` */
    uint8_t rounds;                    /* of announcements, that are left */
    bool mac_changed;
    uint64_t mldv1_until; /* a querier of version 1 has been heard */
};

/* Whether the router answers ARP or solicitations for an address on that port. */
bool dp_answers_for(const struct dp_worker *worker, const struct dp_port *port,
                    const union dp_address *address);

bool dp_is_anycast(const struct dp_worker *worker, const struct dp_port *port,
                   const union dp_address *address);

/* Has the port's groups reported, at some time within `most_delay`. */
void dp_report_groups(struct dp_worker *worker, struct dp_port *port, uint64_t most_delay);

/* Each of these makes one frame. */
void dp_arp_announce(struct dp_worker *worker, struct dp_port *port,
                     const union dp_address *address);
void dp_discovery_announce(struct dp_worker *worker, struct dp_port *port,
                           const union dp_address *address);
/* It reports as many of the groups as fit, and returns how many that is. */
size_t dp_mld_report(struct dp_worker *worker, struct dp_port *port, const union dp_address *groups,
                     size_t count);

/* A query whose checksum is right. */
void dp_mld_receive(struct dp_worker *worker, struct dp_frame *frame);

/* Python puts it last. */
DP_INLINE const union dp_address *dp_link_local_of(const struct dp_port *port) {
    return (const void *)port->addresses[port->address_count - 1].bytes;
}
