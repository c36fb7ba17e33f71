/* The kernel's stream of routes. A full table has a million messages that differ in little but
 * their prefixes, so C takes the prefixes out, and Python decodes each distinct remainder once. */
#pragma once
#include "rib/lines.h"

enum { DP_NETLINK_DATAGRAM = 65536, DP_SMALLEST_ROUTE = 28 };

struct dp_netlink_read {
    size_t size;
    bool lost; /* the socket has overflowed */
};

/* Reads whole datagrams for as long as there are any and there is room. It does not wait. */
struct dp_netlink_read dp_netlink_read(int fd, char *buffer, size_t room);

/* Each array has an item for each message that the input could hold. */
struct dp_netlink_routes {
    struct dp_line *lines;
    uint32_t *kinds;   /* by line */
    uint32_t *samples; /* by kind, where its first message starts */
    size_t count, kind_count;
};

/* Takes the route messages from `start` on, and returns where the first other message starts. It
 * leaves out cached routes, the host's single addresses, and link-local, loopback and multicast
 * prefixes. The messages are changed so that those of one kind are equal. */
size_t dp_netlink_split(char *data, size_t start, size_t size, struct dp_netlink_routes *routes);

/* Gives each line the kind that `images` has for its own, and removes those for which that is 0. */
void dp_netlink_select(struct dp_netlink_routes *routes, const uint32_t *images);
