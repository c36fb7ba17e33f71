/* The balancer: Maglev (Eisenbud et al., 2016), and chapters 7 to 9 of Desmouceaux's thesis. */
#pragma once
#include "balance/message.h"
#include "balance/table.h"
#include "srv6/tunnel.h"

enum { DP_MAX_FLOW_TIMEOUT = 28800 };

struct dp_flow;
struct dp_flows {
    struct dp_flow_bucket *buckets;
    uint32_t bucket_count, hand, eviction_hand;
    size_t capacity, count;
    size_t in_state[4]; /* by enum dp_flow_state */
    uint64_t untracked; /* packets that found no room for their flow */
    struct dp_timer sweep;
    /* If set, it sees each flow every few seconds, and when it goes. */
    void (*review)(struct dp_flows *flows, struct dp_flow *flow, uint16_t now, bool gone);
    void *owner;
};

struct dp_flows *dp_flows_new(size_t capacity);
void dp_flows_free(struct dp_flows *flows);

struct dp_fragments;
struct dp_fragments *dp_fragments_new(void);
void dp_fragments_free(struct dp_fragments *fragments);
size_t dp_fragments_held(const struct dp_fragments *fragments);

enum dp_mode { DP_MAGLEV, DP_SHELL, DP_SIXLB, DP_CHAIN };

enum dp_health {
    DP_SERVING,
    DP_REFUSING, /* its host or agent answers, but its application does not */
    DP_SILENT,
};

struct dp_checks {
    uint8_t hits, misses, silences; /* in a row */
    /* A probe that we may have lost ourselves is only a part of a miss; see probing.h. */
    uint8_t parts;                                      /* those that have yet to add up to one */
    uint8_t weight;                                     /* of the last probe, for how it was sent */
    uint8_t asked_at;                                   /* in eighths of the interval */
    bool asked : 1, served : 1, refused : 1, heard : 1; /* by the last probe */
    bool judged : 1;                                    /* its health is no longer a guess */
    /* It is down, and nothing shows that its connections have ended: it may only be cut off. */
    bool missing : 1;
};

struct dp_server {
    struct dp_insertion insertion; /* for a packet that goes to this server alone */
    bool listed;                   /* in this service */
    bool closed;                   /* to new flows */
    uint8_t health;
    bool draining, drained;
    bool awaited; /* it was missing when the table was last reviewed */
    struct dp_checks checks;
    struct dp_tunnel tunnel; /* in place of the insertion, for an IPv4 VIP */
    uint8_t sid[16];
};

/* All the probes of a router take turns here. All zeros is an idle one. */
struct dp_prober {
    struct dp_probing *first, *last; /* the services that are in the middle of a round */
    double rate;                     /* probes a second that all services want */
    uint64_t busy_until;             /* when the probes so far would have left at an even pace */
    uint64_t stalls;
    uint32_t started; /* services */
    struct dp_timer timer;
};

/* Counts that only grow. */
struct dp_input_counts {
    uint64_t received, lost, stalls;
};

struct dp_probing {
    struct dp_prober *prober;
    struct dp_probing *before, *behind; /* in its queue */
    bool queued;
    double rate; /* its part of the prober's */
    uint64_t round_start;
    struct dp_input_counts input; /* at that time */
    uint8_t former_weight;        /* of a miss, for what the router lost in the round before */
    uint64_t interval;            /* 0 for no health checks */
    uint16_t port;
    uint8_t rise, fall;
    uint8_t source[16]; /* of the VIP's family */
    uint32_t secret, next;
    struct dp_timer timer; /* for the next round */
};

/* Its history and its servers' states change with their health, between batches. */
struct dp_service {
    uint16_t port;
    uint8_t protocol, mode;
    bool by_source; /* the table sees addresses only */
    uint8_t label_bits;
    uint8_t fold_bits; /* if not 0, an XOR fold of this width chooses the bucket */
    uint16_t timeout;
    /* See dp_history_push. A chain is one bucket, with a column for each instance. */
    uint32_t buckets;
    uint8_t columns, depth;
    uint8_t width; /* the columns whose latest servers take new flows */
    /* A fresh balancer's history lacks the others' table until it too knows who is down. */
    bool unsure;
    /* Of the `awaited` servers. A full cell may have lost one of them, and once the history is
     * `pruned` of other servers, so may any cell. */
    uint16_t awaited_count;
    bool pruned;
    uint8_t sure_width; /* `width`, or 0 while even a cell of one server may lack the owner */
    uint32_t server_count;
    const uint16_t *history;
    struct dp_server *servers; /* by id */
    /* By worker, `traffic_stride` apart. Each has that of the servers by id, and then that of the
     * packets that went along a list of servers. */
    struct dp_traffic *traffic;
    uint32_t traffic_stride;
    struct dp_hash_key key;
    const uint16_t *by_sid; /* the listed ids, in the order of their SIDs */
    uint32_t listed_count;
    uint8_t vip[16], balancer[16];
    /* From here on, only the first worker looks. */
    struct dp_probing probing;
    struct dp_timer asking;
    /* For Python. */
    uint32_t unjudged; /* servers that are not draining, and await their first verdict */
    bool changed;      /* a server's health, or that it has drained */
    uint8_t request;   /* DP_GROW or DP_SHRINK from the chain's last instance, or 0 */
};

struct dp_vip {
    struct dp_flows **flows;        /* by worker */
    struct dp_fragments *fragments; /* the first worker has them */
    size_t service_count;
    struct dp_service *services;
};

void dp_balance(struct dp_worker *worker, struct dp_frame **frames, size_t count);
/* Messages from agents, and the answers to probes. */
void dp_balance_message(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_balance_answer(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Starts, or goes on with, a service's probes and questions. `former` may be NULL. */
void dp_service_start(struct dp_worker *worker, struct dp_service *service,
                      const struct dp_service *former);
void dp_service_stop(struct dp_worker *worker, struct dp_service *service);

/* Both go by the servers' ids. */
enum { DP_MARK_CLOSED = 1, DP_MARK_DRAINING = 2, DP_MARK_AWAITED = 4 };
struct dp_server_state {
    uint8_t health;
    bool drained, missing;
};
void dp_service_mark(struct dp_service *service, const char *marks);

/* It also clears `changed`. Returns `unjudged`. */
uint32_t dp_service_read(struct dp_service *service, struct dp_server_state *states);

/* Says whether the history is known to have every owner. Call it after dp_service_mark. */
void dp_service_set_unsure(struct dp_service *service, bool unsure);

/* Gives `request`, and clears it. */
uint8_t dp_service_take_request(struct dp_service *service);

struct dp_placement {
    uint32_t bucket;
    uint16_t pinned; /* the server in the flow table, or DP_NO_SERVER */
};

void dp_balance_where(const struct dp_worker *worker, struct dp_flows **tables,
                      const struct dp_service *service, const char client[16], uint16_t port,
                      struct dp_placement *placement);
