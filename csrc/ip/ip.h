/* Plain IP: forwarding, the router's own addresses, and ICMP errors. */
#pragma once
#include "core/worker.h"

enum dp_error {
    DP_NO_ERROR,
    DP_NO_ROUTE,
    DP_PROHIBITED,
    DP_BEYOND_SCOPE,
    DP_HOST_UNREACHABLE,
    DP_PORT_UNREACHABLE,
    DP_TOO_BIG, /* its value is the MTU */
    DP_TIME_EXCEEDED,
    DP_BAD_FIELD, /* the value of these four is the offset of what is at fault */
    DP_BAD_NEXT_HEADER,
    DP_BAD_UPPER_LAYER,
    DP_BAD_OPTION,
};

struct dp_refusal {
    enum dp_error error;
    const char *reason;
};

struct dp_link {
    uint16_t port;
};

/* A route's own MTU, less what its action adds. */
struct dp_limit {
    uint32_t mtu, action;
};

/* Where a path's packets leave: a port, and a next hop's id or 0. */
struct dp_exit {
    uint16_t port, next_hop;
};

struct dp_path {
    uint32_t action;
    uint32_t first_exit; /* its list ends with DP_NO_PORT; with an empty one it cannot fail */
};

/* A path appears as often as its weight. */
struct dp_multipath {
    uint32_t backup; /* the action for when all of them have failed, or 0 */
    uint32_t count;
    const struct dp_exit *exits;
    struct dp_path paths[];
};

void dp_ip_refuse(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_ip_on_link(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_ip_limit(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_ip_multipath(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_ip_local(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_ip_link_scope(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_ip_arp(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Gives a next hop's id its meaning. With a MAC address the neighbour is never asked for. */
void dp_next_hop_set(struct dp_worker *worker, uint32_t id, uint16_t port, const char address[16],
                     const char *mac);
void dp_next_hop_clear(struct dp_worker *worker, uint32_t id);

/* What Linux has learned on a shared port. */
void dp_neighbour_hear(struct dp_worker *worker, uint16_t port, const char address[16],
                       const char mac[6], bool confirmed);

/* Asks everyone for a neighbour that Linux has dropped. Its MAC address stays in use meanwhile. */
void dp_neighbour_recheck(struct dp_worker *worker, uint16_t port, const char address[16]);

/* Forgets the MAC addresses that were learned on a port. */
void dp_neighbours_doubt(struct dp_worker *worker, uint16_t port);

enum dp_neighbour_state {
    DP_NEIGHBOUR_FREE,
    DP_NEIGHBOUR_UNKNOWN,
    DP_NEIGHBOUR_INCOMPLETE,
    DP_NEIGHBOUR_STALE,
    /* From here on, sending takes no further thought. */
    DP_NEIGHBOUR_PROBE,
    DP_NEIGHBOUR_REACHABLE,
    DP_NEIGHBOUR_STATIC,
};

struct dp_neighbour_report {
    uint8_t address[16], mac[6];
    uint16_t port;
    uint8_t state;
    bool failed;
    uint32_t waiting; /* frames */
};

/* Reports those in use among `count` entries of the cache from `first` on; returns how many. */
size_t dp_list_neighbours(const struct dp_worker *worker, size_t first, size_t count,
                          struct dp_neighbour_report *reports);

/* Whether its neighbour has stopped answering. */
bool dp_next_hop_has_failed(const struct dp_worker *worker, uint32_t id);

/* The frames that wait for a MAC address. */
size_t dp_neighbours_held(const struct dp_worker *worker);

/* Has the first worker tell the port's link, a few times, which addresses the router has there. */
void dp_announce(struct dp_worker *worker, struct dp_port *port);

/* Between batches only. The port keeps its link-local address. */
void dp_port_set_mac(struct dp_worker *worker, struct dp_port *port, const char mac[6]);

/* C only. */
enum { DP_HOP_LIMIT = 64 };

enum dp_icmp_type {
    DP_ICMP_ECHO_REPLY = 0,
    DP_ICMP_ECHO = 8,
    DP_ICMPV6_TOO_BIG = 2,
    DP_ICMPV6_TIME_EXCEEDED = 3,
    DP_ICMPV6_ECHO = 128, /* types below are errors */
    DP_ICMPV6_ECHO_REPLY = 129,
    DP_ICMPV6_MLD_QUERY = 130,
    DP_ICMPV6_SOLICITATION = 135,
    DP_ICMPV6_ADVERTISEMENT = 136,
    DP_ICMPV6_REDIRECT = 137,
};

/* Drops a frame, and tells its sender why where the RFCs and the rate limit allow. */
void dp_reject(struct dp_worker *worker, struct dp_frame *frame, enum dp_error error,
               uint32_t value, const char *reason);

/* The telling alone, of a packet as its sender made it. It may be cut short, and is not consumed.
 */
void dp_report(struct dp_worker *worker, const struct dp_frame *packet, enum dp_error error,
               uint32_t value);

/* Obeys the options in the first `end` bytes of an IPv6 packet that is addressed to this router.
 * False if the frame is gone. */
bool dp_accept_options(struct dp_worker *worker, struct dp_frame *frame, size_t end);

/* Takes in a packet, with finished checksums, that is addressed to this router. */
void dp_deliver(struct dp_worker *worker, struct dp_frame *frame, const void *unused);

/* Puts an IP header of either family in front of a payload, and parses it. `tos` is IPv4's. */
void dp_ip_wrap(struct dp_worker *worker, struct dp_frame *frame, const union dp_address *source,
                const union dp_address *destination, uint8_t protocol, uint8_t hop_limit,
                uint8_t tos);

/* Completes an ICMP message of either family with its checksum and an IP header. */
void dp_icmp_wrap(struct dp_worker *worker, struct dp_frame *message,
                  const union dp_address *source, const union dp_address *destination,
                  uint8_t hop_limit);

/* Sends a packet of our own that answers one from frame->port. */
void dp_answer(struct dp_worker *worker, struct dp_frame *frame);

/* A new frame of our own, in the same trace as its cause. */
struct dp_frame *dp_make_ours(struct dp_worker *worker, const struct dp_frame *cause,
                              size_t length);

/* Whether the sender's packet, inside any headers that this router has added, is IPv4 without DF.
 */
bool dp_may_fragment(const struct dp_frame *frame);

/* Each fragment gets those headers again. */
void dp_fragment_ipv4(struct dp_worker *worker, struct dp_frame *frame, size_t mtu, dp_then then,
                      const void *context);

/* Whether an address can name one host beyond this one. */
bool dp_is_unicast(const union dp_address *address);
bool dp_port_has(const struct dp_port *port, const union dp_address *address);
/* Whether the host's kernel has received this packet too, as its own. */
bool dp_is_for_host(const struct dp_worker *worker, const struct dp_frame *frame);
bool dp_is_on_link(const struct dp_port *port, const union dp_address *address);

/* The address to speak to `peer` from: in that routing table, and on `port`, if there is one. NULL
 * if the router has none. */
const union dp_address *dp_address_for(const struct dp_worker *worker, const struct dp_port *port,
                                       uint16_t table, const union dp_address *peer);
