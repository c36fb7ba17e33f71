/* What the parts of the agent share: its connections, and its decisions. */
#pragma once
#include "balance/agent.h"
#include "balance/flows.h"

enum dp_connection_flag {
    DP_ANSWERED = 0x001, /* by a SYN-ACK */
    DP_ESTABLISHED = 0x002,
    DP_CLIENT_FIN = 0x004,
    DP_SERVER_FIN = 0x008,
    DP_WAS_RESET = 0x010,
    DP_STICKY = 0x020,     /* it has a balancer that keeps state */
    DP_WAITING = 0x040,    /* WAIT of table 7.4: that balancer has yet to show that it knows */
    DP_HAS_RIVALS = 0x080, /* its offer named other candidates */
    /* How its application's tally counts it. */
    DP_IS_BUSY = 0x100,
    DP_IS_OWNED = 0x200,
    DP_IS_HANDSHAKE = 0x400,
    /* For connections from before the agent started; see passing.h. */
    DP_TENTATIVE = 0x0800,    /* the host has yet to show whether it has this connection */
    DP_HIDES_RESETS = 0x1000, /* other servers may have it, if this host does not */
    DP_DISOWNED = 0x2000,     /* this host does not */
    DP_LABEL_UNKNOWN = 0x4000,
    DP_HAS_ECHO = 0x8000, /* meanwhile, `clock` is the client's echo */
};

struct dp_connection {
    union dp_address balancer;
    uint32_t initial;  /* the application's first sequence number */
    uint32_t expected; /* its latest acknowledgement */
    uint32_t clock;    /* its latest timestamp */
    uint16_t flags;
    uint8_t label : 4, label_bits : 4;
    uint8_t second; /* of its SYN */
};

/* A flow at one application. `flow` and `connection` are NULL while it has no entry. */
struct dp_visit {
    const struct dp_application *application;
    struct dp_tally *tally;
    struct dp_tuple tuple; /* from the client */
    uint64_t hash;
    struct dp_flow *flow;
    struct dp_connection *connection;
};

DP_INLINE bool dp_is_closed(const struct dp_connection *connection) {
    const unsigned both = DP_CLIENT_FIN | DP_SERVER_FIN;
    return connection->flags & DP_WAS_RESET || (connection->flags & both) == both;
}

/* The application with that VIP and port, or NULL. Port 0 stands for any. */
const struct dp_application *dp_find_application(const struct dp_applications *applications,
                                                 const union dp_address *vip, uint16_t port);

void dp_visit(struct dp_worker *worker, const struct dp_application *application,
              const struct dp_tuple *tuple, struct dp_visit *visit);

/* Gives the flow a fresh entry, at the cost of a handshake or a closed one. False if there is none.
 */
bool dp_connection_open(struct dp_worker *worker, struct dp_visit *visit);
/* The same for a flow of which the host is to be asked. It counts in no tally. */
bool dp_connection_open_tentative(struct dp_worker *worker, struct dp_visit *visit);
void dp_connection_forget(struct dp_visit *visit);

/* After any packet: brings the tally and the expiry up to date, and reports the connection's end.
 */
void dp_connection_settle(struct dp_worker *worker, const struct dp_frame *cause,
                          const struct dp_visit *visit);

/* Sends the connection's balancer a bare message. */
void dp_connection_report(struct dp_worker *worker, const struct dp_frame *cause,
                          const struct dp_visit *visit, enum dp_task task);

/* Handshakes that began in the last second or two. Older ones are a flood's, or a scan's. */
uint32_t dp_recent_handshakes(const struct dp_worker *worker, struct dp_tally *tally);

/* Whether the application is too idle to pass an offer on. */
bool dp_accepts(const struct dp_worker *worker, const struct dp_application *application,
                const struct dp_message *offer);

/* The position of the best candidate that an offer with loads may still go to, or its `count`. */
size_t dp_least_loaded(const struct dp_message *offer);

/* Whether a SYN would be wasted on it. Now and then it says no, to find out. */
bool dp_seems_down(const struct dp_worker *worker, const struct dp_application *application);
void dp_note_syn(const struct dp_worker *worker, struct dp_tally *tally);

/* What the last instance of a chain asks for: DP_GROW, DP_SHRINK or 0. */
unsigned dp_scaling_wish(const struct dp_worker *worker, const struct dp_application *application);
