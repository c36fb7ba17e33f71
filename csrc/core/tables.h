/* What a configuration compiles to. Workers only read it. Routes change while they run, and all the
 * rest between their batches. */
#pragma once
#include "core/hash.h"
#include "core/lpm.h"

enum { DP_MAX_TABLES = 65536 };

enum dp_action_flag {
    DP_INTERNAL = 1,  /* an ethertype that external ports refuse */
    DP_PASSES_ON = 2, /* what it leaves with the same route goes to `next` */
    DP_ANSWERS = 4,   /* neighbour discovery answers for its address */
    DP_FOR_US = 8,    /* an address of the router's ports */
    DP_SID = 16,
    DP_INSERTS = 32,   /* puts an SRH into the packet itself */
    DP_ANYCAST = 64,   /* an address that all routers of a subnet share */
    DP_REWRITES = 128, /* a plugin that may change addresses or ports */
};

/* What to do with a frame. Action 0 is that of a destination without a route. */
struct dp_action {
    uint16_t next_hop; /* if not 0, the frame is forwarded there and meets no behaviour */
    uint8_t flags;
    uint8_t slow_path_flags; /* frame flags that need work before the behaviour sees the frame */
    uint32_t next;
    uint32_t behaviour : 8;
    uint32_t counter : 24; /* its place in each worker's `traffic`, or 0 if it is not counted */
    uint16_t port;         /* that it leads to, or DP_NO_PORT */
    uint16_t table;        /* of its route, if it passes on */
    const void *argument;
    const char *label; /* copies of an action share it; NULL if the number is free */
};

struct dp_traffic {
    uint64_t packets, bytes;
};

struct dp_ethertype_action {
    uint16_t ethertype;
    uint32_t action;
};

/* The first action of each chain, or 0. */
struct dp_hooks {
    uint32_t ingress, egress;
    uint32_t divert; /* takes the port's IP packets in place of their routes */
};

/* A routing table. It gives actions. */
struct dp_fib {
    struct dp_lpm ipv6, ipv4;
};

/* What a port makes known on its link. */
struct dp_addresses {
    const char *unicast, *groups; /* 16 bytes each; the groups in ascending order */
    uint32_t count, group_count;
};

struct dp_tables {
    struct dp_lpm internal; /* gives 1 for addresses that external ports may not reach */
    struct dp_ethertype_action *ethertypes;
    size_t ethertype_count;
    /* The actions, or 0, for packets to the router by protocol. The routing header stands for an
     * SRH with a tag. ICMP stands for the errors of both families, and goes before ICMPv6, which
     * stands for its own. */
    uint32_t listeners[256], untagged_srh;
    uint32_t passing_errors; /* the action, or 0, for the ICMPv6 errors that pass through */
    uint32_t group_messages; /* the action, or 0, for MLD and IGMP */
    /* For ECMP. Each router has its own, so that tiers do not polarise. */
    struct dp_hash_key path_key;
    struct dp_hash_key state_key;    /* for hash tables, so it never changes */
    uint64_t error_gap, error_burst; /* nanoseconds between ICMP errors, and how many may bunch */
    uint64_t poll;  /* nanoseconds for which a worker stays awake after its last frame */
    uint64_t epoch; /* on a live router, the Unix time in nanoseconds when its clock read 0 */
    struct dp_fib fibs[DP_MAX_TABLES]; /* the first is the main table */
};
