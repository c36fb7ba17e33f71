/* Replication segments: RFC 9524. */
#pragma once
#include "srv6/endpoint.h"

enum { DP_MAX_BRANCHES = 256 };

struct dp_branch {
    uint8_t sid[16];       /* the Replication SID downstream */
    struct dp_tunnel path; /* of size 0, and only its `onward`, if the shortest path will do */
};

struct dp_replication {
    struct dp_keyring keyring;
    uint8_t threshold; /* the least hop limit */
    bool leaf;
    uint16_t table;
    size_t branch_count, port_count;
    const struct dp_branch *branches;
    const uint16_t *ports; /* for a leaf's multicast and Ethernet frames */
};

void dp_srv6_replicate(struct dp_worker *worker, struct dp_frame **frames, size_t count);
