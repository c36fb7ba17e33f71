/* The neighbour cache of RFC 4861 section 7.3, which serves ARP too. */
#pragma once
#include "ip/ip.h"

struct dp_neighbour {
    uint8_t state, probes;
    struct dp_ethernet header; /* ends the first 16 bytes, which are copied as one */
    struct dp_port *port;
    union dp_address address;
    struct dp_neighbour *next; /* in its hash chain, or among the free ones */
    bool pinned;               /* a next hop names it */
    bool watched;              /* a route has other paths, so its failure is noticed sooner */
    bool failed;               /* it has not answered since it was last given up */
    bool accelerated;          /* this worker has told the accelerator of it */
    uint32_t losses;           /* dp_input_losses when it was last asked */
    struct dp_list waiting;
    struct dp_timer timer;
};

struct dp_neighbours {
    size_t used, hand;
    struct dp_neighbour *free;
    size_t waiting[2]; /* small and large frames, over all neighbours */
    struct dp_neighbour *chains[DP_MAX_NEIGHBOURS];
    struct dp_neighbour entries[DP_MAX_NEIGHBOURS];
};

DP_INLINE bool dp_neighbour_is_ready(const struct dp_neighbour *neighbour) {
    return neighbour->state >= DP_NEIGHBOUR_PROBE;
}

/* NULL if the cache lacks it. */
struct dp_neighbour *dp_neighbour_find(struct dp_worker *worker, const struct dp_port *port,
                                       const union dp_address *address);

/* For a neighbour that is not ready. True if it took the frame; if not, the frame may be sent. */
bool dp_neighbour_hold(struct dp_worker *worker, struct dp_neighbour *neighbour,
                       struct dp_frame *frame);

DP_INLINE bool dp_neighbour_is_known(const struct dp_neighbour *neighbour) {
    return neighbour->state >= DP_NEIGHBOUR_STALE;
}

/* For a neighbour that has failed, and that a packet would have taken: keeps asking for it. */
void dp_neighbour_retry(struct dp_worker *worker, struct dp_neighbour *neighbour);

/* For a next hop that has alternatives. Its failure is noticed sooner from now on. */
DP_INLINE bool dp_next_hop_is_open(struct dp_worker *worker, uint32_t id) {
    struct dp_neighbour *neighbour = worker->next_hops[id];
    if (!neighbour->port->up)
        return false;
    neighbour->watched = true;
    if (dp_unlikely(neighbour->failed))
        dp_neighbour_retry(worker, neighbour);
    return !neighbour->failed;
}

/* Asks now for a neighbour that is not known. */
void dp_neighbour_seek(struct dp_worker *worker, struct dp_neighbour *neighbour);

/* Forgets a MAC address that was learned. */
void dp_neighbour_doubt(struct dp_worker *worker, struct dp_neighbour *neighbour);

/* For a port that is closed. */
void dp_neighbours_forget(struct dp_worker *worker, const struct dp_port *port);

void dp_send_to_address(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port,
                        const union dp_address *address);

enum dp_evidence {
    DP_CREATES = 1,   /* it asked for us, so we are about to talk */
    DP_CONFIRMS = 2,  /* it answered us */
    DP_OVERRIDES = 4, /* it replaces a known MAC address */
};

/* `mac` may be NULL. */
void dp_neighbour_learn(struct dp_worker *worker, struct dp_port *port,
                        const union dp_address *address, const uint8_t *mac, unsigned evidence);

/* Ask everyone, or in DP_NEIGHBOUR_PROBE the known MAC address. */
void dp_discovery_ask(struct dp_worker *worker, const struct dp_neighbour *neighbour);
void dp_arp_ask(struct dp_worker *worker, const struct dp_neighbour *neighbour);

/* A solicitation or an advertisement whose checksum is right. */
void dp_discovery_receive(struct dp_worker *worker, struct dp_frame *frame);
