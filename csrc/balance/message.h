/* What balancers and agents tell each other, in an SRH around a packet of the flow.
 * docs/reference/balance-formats.md defines it. With SRv6, an IPv6 packet gets the SRH inserted,
 * and an IPv4 one is encapsulated. With GUE, the SRH and the packet travel in UDP. */
#pragma once
#include "balance/carrier.h"
#include "balance/table.h"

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
    DP_AT_SERVICE = 0x01,      /* in a probe: its port is one of the service's */
    DP_BYPASSED = 0x01,        /* with DP_ALIVE: the application's answers do not pass its agent */
    DP_UNKNOWN_SERVICE = 0x02, /* with DP_ALIVE: the agent lacks that VIP and port */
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

enum { DP_TLV_LOADS = 252, DP_UNKNOWN_LOAD = UINT16_MAX };

/* The first TLV of an offer that is to end at the least loaded candidate. */
struct DP_WIRE dp_loads {
    uint8_t type, length, reserved[6];
    struct DP_WIRE dp_candidate {
        uint16_t weight; /* 0 once the offer must not come back to it */
        uint16_t load;
    } candidates[DP_MAX_CANDIDATES];
};

/* The SIDs are in the order of the visits. */
struct dp_itinerary {
    const void *const *sids;
    size_t count;
    uint16_t tag;
    const struct dp_loads *loads; /* or NULL */
};

/* The bytes that dp_send_along would add to the packet. */
size_t dp_message_size(const struct dp_frame *frame, const struct dp_carrier *carrier,
                       const struct dp_itinerary *itinerary);

void dp_send_along(struct dp_worker *worker, struct dp_frame *frame,
                   const struct dp_carrier *carrier, const struct dp_itinerary *itinerary);

DP_INLINE void dp_send_to(struct dp_worker *worker, struct dp_frame *frame,
                          const struct dp_carrier *carrier, const void *sid, uint16_t tag) {
    dp_send_along(worker, frame, carrier, &(struct dp_itinerary){&sid, 1, tag, NULL});
}

/* Sends a bare message about a flow. */
void dp_tell(struct dp_worker *worker, const struct dp_frame *cause,
             const struct dp_carrier *carrier, const void *receiver, uint16_t tag,
             const struct dp_tuple *tuple);

struct dp_message {
    struct dp_frame packet;       /* describes the flow's packet, within the frame */
    union dp_address destination; /* of that packet */
    union dp_address sender;      /* if the task names one */
    struct dp_srh *srh;           /* NULL for Maglev's packet in GUE, which is DP_DELIVER */
    struct dp_loads *loads;       /* or NULL */
    enum dp_task task;
    uint8_t flags;
    uint8_t position, count; /* of this SID in the list, from 0; and of all the SIDs */
    bool last, tunnelled, in_udp;
};

DP_INLINE bool dp_names_sender(unsigned task) { return task >= DP_OFFER; }

/* The UDP header of a frame that may be a message in GUE, or NULL. */
DP_INLINE const struct dp_udp *dp_gue_udp(const struct dp_frame *frame) {
    const struct dp_srh *srh = dp_routing(frame);
    bool is_srv6 = srh && srh->segments_left;
    return frame->protocol == DP_PROTOCOL_UDP && !is_srv6 && !(frame->flags & DP_FRAGMENT)
               ? dp_transport(frame, sizeof(struct dp_udp))
               : NULL;
}

/* False if the frame is gone. */
bool dp_read_message(struct dp_worker *worker, struct dp_frame *frame, struct dp_message *message);

/* Checks how a message has come, and who has sent it. Returns NULL, or the reason to drop it. */
const char *dp_check_message(const struct dp_frame *frame, const struct dp_message *message,
                             const struct dp_carrier *carrier);

/* Takes the SRH, and any tunnel, off. False if the frame is gone. */
bool dp_open_message(struct dp_worker *worker, struct dp_frame *frame,
                     const struct dp_message *message);

/* Sends a message on to the segment that its SRH now points at. */
void dp_relay(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *message,
              const struct dp_carrier *carrier);

DP_INLINE struct dp_tuple dp_message_tuple(const struct dp_message *message,
                                           struct dp_ports ports) {
    struct dp_tuple tuple = dp_tuple_of(&message->packet, ports);
    tuple.destination = message->destination;
    return tuple;
}
