/* Who wants which group. Python speaks MLD and IGMP, and keeps these tables for the packets. */
#pragma once
#include "bier/bier.h"
#include "bier/inbox.h"

enum { DP_GROUP_CHAINS = 16384 };

/* A group from one source, or with a source of all zeros from any other. IPv4 is mapped. */
struct dp_group_entry {
    struct dp_group_entry *next;
    uint8_t group[16], source[16];
    struct dp_port_list ports; /* at an egress */
    /* At an ingress, in place of those of its dp_bier_group. */
    const struct dp_bier_receivers *receivers;
    size_t count;
    struct dp_sender *sender;
};

struct dp_group_table {
    struct dp_group_entry *chains[DP_GROUP_CHAINS];
};

/* Both are for steps on all workers. The first replaces one of the same group and source. */
void dp_group_entry_put(const struct dp_worker *worker, struct dp_group_table *table,
                        struct dp_group_entry *channel);
void dp_group_entry_remove(const struct dp_worker *worker, struct dp_group_table *table,
                           const struct dp_group_entry *channel);

/* It outlives configurations. */
struct dp_membership {
    struct dp_group_table ingress, egress;
    bool heard[DP_MAX_PORTS];
    /* The first worker's. */
    uint64_t reports_due[DP_MAX_PORTS];
    struct dp_timer timer;
    bool has_news; /* for Python: a message, or that its time has come */
    struct dp_inbox inbox;
};

/* For the MLD and IGMP messages of hosts, and for those that other routers send by BIER. */
void dp_membership_receive(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Sets when `has_news` is set next, or with 0 never. */
void dp_membership_wake(struct dp_worker *worker, struct dp_membership *membership, uint64_t when);

/* Each sends an IP packet to a group of link scope: on a link, or to other routers. */
void dp_send_on_link(struct dp_worker *worker, struct dp_port *port, const char *packet,
                     size_t size);
void dp_bier_send(struct dp_worker *worker, const struct dp_bier *bier,
                  const struct dp_bier_receivers *to, uint8_t ttl, const char *packet, size_t size);

/* C only. */

/* The one for an IP packet, or NULL. */
const struct dp_group_entry *dp_group_entry_for(const struct dp_worker *worker,
                                                const struct dp_group_table *table,
                                                const struct dp_frame *frame);

/* Whether a BIER packet's payload is for a group of link scope, which no host can send into BIER.
 */
DP_INLINE bool dp_is_for_routers(const uint8_t *payload, size_t size, bool ipv6) {
    if (ipv6)
        return size >= sizeof(struct dp_ipv6) &&
               !memcmp(&((const struct dp_ipv6 *)payload)->destination, "\xff\x02", 2);
    return size >= sizeof(struct dp_ipv4) &&
           be32toh(((const struct dp_ipv4 *)payload)->destination) >> 8 == 0xe00000;
}
