/* What a configuration compiles to. Workers only read it, and swap it whole between batches. */
#pragma once
#include "core/hash.h"
#include "core/lpm.h"

enum dp_action_flag {
    DP_INTERNAL = 1,  /* an ethertype that external ports refuse */
    DP_PASSES_ON = 2, /* what it leaves with the same route goes to `next` */
    DP_ANSWERS = 4,   /* neighbour discovery answers for its address */
    DP_FOR_US = 8,    /* an address of the router's ports */
    DP_SID = 16,
    DP_INSERTS = 32, /* puts an SRH into the packet itself */
    DP_ANYCAST = 64, /* an address that all routers of a subnet share */
};

/* What to do with a frame. Action 0 is that of a destination without a route. */
struct dp_action {
    uint32_t next_hop; /* if not 0, the frame is forwarded there and meets no behaviour */
    uint32_t next;
    uint8_t behaviour;
    uint8_t flags;
    uint16_t slow_path_flags; /* frame flags that need work before the behaviour sees the frame */
    uint16_t port;            /* that it leads to, or DP_NO_PORT */
    uint16_t table;           /* of its route, if it passes on */
    const void *argument;
    const char *label;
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

/* A way by which an action's packets leave: a port, and a next hop's id or 0. */
struct dp_exit {
    uint16_t port, next_hop;
};

struct dp_tables {
    struct dp_action *actions;
    struct dp_fib main, *fibs; /* the latter by an id that outlives configurations */
    struct dp_lpm internal;    /* gives 1 for addresses that external ports may not reach */
    struct dp_ethertype_action *ethertypes;
    size_t ethertype_count;
    struct dp_hooks *hooks;         /* by port */
    struct dp_addresses *addresses; /* likewise */
    /* For the paths of multipath routes: by action, where its list starts in `exits`. A list ends
     * with DP_NO_PORT, and an action with an empty one cannot fail. */
    const uint32_t *first_exit;
    const struct dp_exit *exits;
    /* The actions, or 0, for packets to the router by protocol, where ICMPv6 stands for its
     * errors and the routing header for an SRH with a tag; and for the ICMPv6 errors that pass
     * through. */
    uint32_t listeners[256], passing_errors;
    /* For ECMP. Each router has its own, so that tiers do not polarise. */
    struct dp_hash_key path_key;
    uint64_t error_gap, error_burst; /* nanoseconds between ICMP errors, and how many may bunch */
};
