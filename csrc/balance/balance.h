/* The balancer: Maglev (Eisenbud et al., 2016), and chapters 7 to 9 of Desmouceaux's thesis. */
#pragma once
#include "balance/message.h"

enum { DP_MAX_FLOW_TIMEOUT = 28800, DP_ANY_MARK = 65535 };

struct dp_flow;
struct dp_flows {
    struct dp_flow_bucket *buckets;
    uint16_t *marks; /* by dp_flow_index, the mark of each flow's service; NULL at agents */
    uint32_t bucket_count, hand, eviction_hand;
    size_t capacity, count;
    size_t in_state[4]; /* by enum dp_flow_state */
    uint64_t untracked; /* packets that found no room for their flow */
    struct dp_timer sweep;
    /* If set, it sees each flow every few seconds, and when it goes. */
    void (*review)(struct dp_flows *flows, struct dp_flow *flow, uint16_t now, bool gone);
    void *owner;
};

struct dp_flows *dp_flows_new(size_t capacity, bool with_marks);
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

/* Why a server has failed its last health check, if it has answered. */
enum dp_fault {
    DP_NO_FAULT,
    DP_CLOSED_PORT,
    DP_WRONG_STATUS,
    DP_TOO_SLOW,
    DP_TOO_LONG,
    DP_GARBLED,
    DP_CUT_SHORT,
    DP_UNEXPECTED,
    DP_UNSIGNED,
    /* What the agent says outweighs the application's answer. */
    DP_BYPASSES_AGENT,
    DP_NOT_AT_AGENT,
};

enum dp_check_kind { DP_TCP_CHECK, DP_HTTP_CHECK, DP_UDP_CHECK };
enum { DP_MAX_ANSWER = 262144, DP_STATUSES = 600 };
/* Probes come from these, which Linux does not give to its own connections. */
enum { DP_FIRST_PROBE_PORT = 16384, DP_PROBE_PORTS = 16384 };

/* An HTTP check's connection. */
struct dp_exchange {
    uint32_t sent, expected; /* the next sequence numbers: ours, and the server's */
    uint32_t received;
    uint32_t length; /* of the body that is yet to come */
    uint16_t round, status;
    uint8_t part, matched; /* of the answer, and bytes of that */
    bool open, has_length, is_chunked;
};

struct dp_checks {
    uint8_t hits, misses, silences; /* in a row */
    /* A probe that we may have lost ourselves is only a part of a miss; see probing.h. */
    uint8_t parts;    /* those that have yet to add up to one */
    uint8_t weight;   /* of the last probe, for how it was sent */
    uint8_t asked_at; /* in eighths of the interval */
    bool asked : 1, served : 1, refused : 1, heard : 1, vetoed : 1; /* by the last probe */
    uint8_t signs : 2; /* for this many more probes, its agent is known to have the secret */
    bool judged : 1;   /* its health is no longer a guess */
    /* It is down, and nothing shows that its connections have ended: it may only be cut off. */
    bool missing : 1;
    uint8_t fault;
    uint16_t status; /* HTTP's */
};

struct dp_server {
    struct dp_insertion insertion; /* for a packet that goes to this server alone */
    bool listed;                   /* in this service */
    bool closed;                   /* to new flows */
    uint8_t health;
    bool draining, drained;
    bool awaited; /* it was missing when the table was last reviewed */
    struct dp_checks checks;
    uint16_t weight;
    struct dp_tunnel tunnel; /* in place of the insertion: see enum dp_delivery */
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
    uint8_t rise, fall, kind;
    uint16_t request_size, expected_size;
    const uint8_t *request, *expected; /* the latter is part of a good UDP answer */
    const uint8_t *statuses;           /* a bit for each of HTTP's that is good */
    struct dp_exchange *exchanges;     /* by id, for HTTP */
    uint8_t source[16];                /* of the VIP's family */
    uint32_t secret, next;
    struct dp_timer timer; /* for the next round */
};

/* How a packet goes to one server. */
enum dp_delivery {
    DP_BY_INSERTION,
    DP_BY_SRV6_TUNNEL,
    DP_BY_IPV4_IN_IPV4, /* IPIP or GUE, with no message and no IPv6 server */
    DP_BY_OTHER_TUNNEL,
    DP_BY_SIGNED_MESSAGE,
};

/* Its history and its servers' states change with their health, between batches. */
struct dp_service {
    const uint8_t *ports; /* a bit for each, or NULL if it has only one */
    uint16_t port;        /* the first */
    uint8_t protocol, mode, delivery;
    uint8_t task;  /* of a packet that goes to one server */
    uint16_t mark; /* tells its flows from those of other services */
    bool least_loaded;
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
    uint8_t vip[16];
    struct dp_carrier carrier;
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
/* These get the messages and datagrams, the ICMP errors and the TCP segments that are sent to the
 * router. The argument of the first two is a table of the agents' actions, by their addresses. */
void dp_balance_listen(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_balance_error(struct dp_worker *worker, struct dp_frame **frames, size_t count);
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
    uint8_t fault;
    uint16_t status;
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

/* `ports` has the client's in its upper half. */
void dp_balance_where(const struct dp_worker *worker, struct dp_flows **tables,
                      const struct dp_service *service, const char client[16], uint32_t ports,
                      struct dp_placement *placement);
