/* What reliable multicast puts between the bitstring and the payload.
 * docs/reference/reliable-formats.md defines it. */
#pragma once
#include "core/wire.h"

enum { DP_SHIM_VERSION = 1, DP_SHIM_PEERSTRINGS = 3, DP_SHIM_LONG_AGO = 0xffff };

enum dp_shim_type {
    DP_SHIM_DATA = DP_SHIM_VERSION << 4,
    DP_SHIM_REPAIR,
    DP_SHIM_HEARTBEAT,
    /* These travel in UDP. */
    DP_SHIM_NACK,
    DP_SHIM_REPORT,
    DP_SHIM_NOTE, /* from a destination's application to the source's */
};

struct DP_WIRE dp_shim {
    uint8_t type;
    uint8_t flags;   /* the lowest two bits count the peerstrings */
    uint16_t length; /* of the payload */
    uint32_t flow, sequence;
    uint32_t age;     /* microseconds since the flow got its destinations */
    uint16_t source;  /* a BFR-id */
    uint16_t port;    /* of a socket, or 0 for an IP packet */
    uint16_t kept;    /* packets before this one that the source still has */
    uint16_t backlog; /* packets before this one that went to the same destinations */
    /* A socket's: how often it wants reports, its longest round trip, and the bytes it has sent. */
    uint16_t report_ms, round_trip_ms;
    uint32_t tally;
};

/* They follow the shim, and are laid out like the bitstring. */
DP_INLINE void *dp_peerstring(const struct dp_shim *shim, size_t index, size_t words) {
    return (uint8_t *)(shim + 1) + index * words * sizeof(uint64_t);
}

/* Starts a NACK, a report and a note. */
struct DP_WIRE dp_feedback {
    uint8_t type, reserved;
    uint16_t sender, source, reserved_too;
    uint32_t flow;
};

struct DP_WIRE dp_nack {
    struct dp_feedback head;
    uint32_t first;
    uint64_t wanted; /* bit n stands for packet first + n */
};

struct DP_WIRE dp_report {
    struct dp_feedback head;
    uint32_t delivered, seen; /* the sequence numbers that come next */
    uint32_t age, tally;      /* of the packet that it answers */
    uint32_t clock;           /* when that came, in microseconds */
    uint32_t originals, from_peers, from_source, lost;
    uint32_t verdict;
};
