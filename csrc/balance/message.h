/* What balancers and agents tell each other, in an SRH around a packet of the flow.
 * docs/balance-formats.md defines it. An IPv6 packet gets the SRH inserted; an IPv4 one is
 * encapsulated. */
#pragma once
#include "srv6/insert.h"

/* The high byte of the SRH's tag. */
enum dp_task {
    DP_DELIVER,     /* Maglev's */
    DP_FIND,        /* for whoever owns the flow */
    DP_OFFER_SHELL, /* the tag's low bits give the width of the label */
    /* From here on, the last entry of the list is no segment but names the sender. */
    DP_OFFER, /* connectAvail, and at the last candidate connectForce */
    DP_OFFER_CHAIN,
    DP_STEER,   /* ackStickiness */
    DP_RECOVER, /* recoverStickiness */
    DP_PROBE,
    DP_ASK_TAIL,
    DP_ASK_DRAINING,
    /* From agents. */
    DP_CREATE, /* createStickiness */
    DP_REMOVE, /* removeStickiness */
    DP_ALIVE,
    DP_GROW,
    DP_SHRINK,
    DP_DRAINED,
};

/* Its low byte. */
enum {
    DP_LABEL_BITS = 0x03,
    DP_MAY_OWN = 0x1f,  /* in a search: how many of the first SIDs may have forgotten the flow */
    DP_UNSURE = 0x20,   /* a search whose list may lack the owner */
    DP_RETURNED = 0x40, /* on its way back, since the last server cannot take it */
    DP_BARE = 0x80,     /* the packet is there only to name a flow, and goes no further */
};

/* Instances of a chain, and servers in a search. */
enum { DP_MAX_LIST = 62 };

/* C only. */
#include "balance/segment.h"

DP_INLINE uint16_t dp_tag_for(enum dp_task task, unsigned flags) {
    return (uint16_t)(task << 8 | flags);
}

/* Sends an IP packet through `count` SIDs, which are in the order of the visits. */
void dp_send_along(struct dp_worker *worker, struct dp_frame *frame, const void *sender,
                   const void *const *sids, size_t count, uint16_t tag);

/* Sends a bare message about a flow. */
void dp_tell(struct dp_worker *worker, const struct dp_frame *cause, const void *sender,
             const void *receiver, enum dp_task task, const struct dp_tuple *tuple);

struct dp_message {
    struct dp_frame packet;       /* describes the flow's packet, within the frame */
    union dp_address destination; /* of that packet */
    union dp_address sender;      /* if the task names one */
    enum dp_task task;
    uint8_t flags;
    uint8_t position; /* of this SID in the list, from 0 */
    bool last, tunnelled;
};

/* False if the frame is gone. */
bool dp_read_message(struct dp_worker *worker, struct dp_frame *frame, struct dp_message *message);

/* Takes the SRH, and any tunnel, off. False if the frame is gone. */
bool dp_open_message(struct dp_worker *worker, struct dp_frame *frame,
                     const struct dp_message *message);

DP_INLINE struct dp_tuple dp_message_tuple(const struct dp_message *message,
                                           struct dp_ports ports) {
    struct dp_tuple tuple = dp_tuple_of(&message->packet, ports);
    tuple.destination = message->destination;
    return tuple;
}
