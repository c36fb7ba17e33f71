/* What the eBPF programs read: the router's tables, as records in memory that is shared with the
 * kernel. A record never changes while it is in use, and is named by its offset in the arena. */
#pragma once
#include "balance/balance.h"

enum {
    DP_EBPF_ACTIONS = 262144,
    DP_EBPF_ARENA = 16777216,
    DP_EBPF_ARENA_SLACK = 1024, /* lets the verifier see that no record ends beyond the arena */
    DP_EBPF_WAITING = 65536,
    DP_EBPF_MAX_HEADER = 256, /* bytes that one record adds */
    DP_EBPF_MAX_SERVICES = 32,
    DP_EBPF_MAX_WORDS = 16, /* of a bitstring */
    DP_EBPF_MAX_COPIES = 32,
};

/* Places in `struct dp_ebpf_cpu`. What ends a frame comes before what begins one, so a reader who
 * goes through them in order never finds more ended than begun. */
enum {
    DP_EBPF_SENT = 0, /* by port */
    DP_EBPF_OVERLOAD = 1024,
    DP_EBPF_NO_BUFFER = 1025,
    DP_EBPF_COPIED = 1026,
    DP_EBPF_RECEIVED = 1027,   /* by port */
    DP_EBPF_BEHAVIOURS = 2051, /* by number */
    DP_EBPF_FREE_COUNTERS = 2306,
    DP_EBPF_COUNTERS = 32768,
};

/* Offset 0 holds a record of the first kind. */
enum dp_record_kind {
    DP_RECORD_ENGINE,
    DP_RECORD_NEXT_HOP,
    DP_RECORD_ON_LINK,
    DP_RECORD_LIMIT,
    DP_RECORD_MULTIPATH, /* the actions of its paths follow */
    DP_RECORD_INSERT,    /* the headers follow these three */
    DP_RECORD_ENCAP,
    DP_RECORD_WRAP,
    DP_RECORD_END,
    DP_RECORD_DECAP,
    DP_RECORD_VIP,  /* for each service there follows the offset of the offset of its record */
    DP_RECORD_BIER, /* a `struct dp_bier_record` follows */
};

struct dp_neighbour_key {
    uint64_t port;
    uint8_t address[16];
};

/* An action. The fields are those of the behaviour's own argument. */
struct dp_action_record {
    struct dp_neighbour_key neighbour;
    uint32_t action;             /* that comes next */
    uint32_t size;               /* an MTU, a header's bytes, or how many items follow */
    uint16_t behaviour, counter; /* where it counts, or 0 */
    uint16_t table;
    uint8_t kind, flavours, way, payloads, block_size, csid_size;
};

struct dp_service_record {
    struct dp_service service; /* a copy, whose pointers lead nowhere in the kernel */
    uint32_t ports;            /* a bit for each */
    uint32_t servers;          /* by id, the offset of an action's record */
    uint32_t cells;            /* SHELL's: by bucket and label, the only server that it has had */
};

struct dp_list_record {
    uint32_t first, count;
};

/* Each set is a list of BIFTs, and each of those a list of rows. */
struct dp_bier_record {
    struct dp_list_record sets;
    uint32_t bift_id;
    uint8_t words, length_code;
};

struct dp_bift_record {
    struct dp_neighbour_key neighbour;
    uint64_t mask[DP_EBPF_MAX_WORDS];
};

/* The tables that share the kernel's trie. */
enum dp_prefix_kind { DP_IPV4_PREFIX, DP_IPV6_PREFIX, DP_INTERNAL_PREFIX, DP_PREFIX_KINDS };

struct dp_route_key {
    uint32_t bits; /* of what follows */
    uint16_t kind, table;
    uint8_t address[16];
};

struct dp_route_value {
    uint32_t value, length;
};

struct dp_ebpf_port {
    uint32_t ifindex; /* 0 if the programs cannot reach it */
    bool is_tap, is_virtual, takes_xdp, takes_xdp_with_srh;
    /* The rest follows the first worker's port. */
    bool receives, external, guesses_gso_size;
    uint8_t offloads;
    uint32_t mtu; /* 0 if only the engine may send on it */
    uint16_t table;
    uint8_t mac[6];
};

struct dp_ebpf_memory {
    bool watched;    /* by a trace or a capture */
    bool overloaded; /* see ebpf/order.h */
    /* By kind, the longest prefix that the trie lacks, and 1. No shorter match can be trusted. */
    uint8_t missing[4];
    uint32_t bier; /* its action */
    uint32_t worker_count, flow_buckets;
    uint64_t clock_offset; /* of the router's time namespace */
    struct dp_hash_key path_key;
    struct dp_ebpf_port ports[DP_MAX_PORTS];
    uint32_t actions[DP_EBPF_ACTIONS]; /* their records */
    uint64_t waiting[DP_EBPF_WAITING];
    uint8_t arena[DP_EBPF_ARENA];
    uint8_t slack[DP_EBPF_ARENA_SLACK];
};

struct dp_ebpf_cpu {
    uint64_t scratch[1024];
    struct dp_traffic counts[DP_EBPF_COUNTERS];
};

/* What a port's programs are loaded with. */
struct dp_ebpf_settings {
    uint16_t port;
    bool shared;
};
