/* The server's agent: it decides on offers, and signs the application's packets. */
#pragma once
#include "balance/balance.h"
#include "balance/load.h"

/* Signs that an application has answered a SYN without its agent seeing that. */
struct dp_bypass {
    uint32_t signs;       /* since the last answer that it saw */
    uint64_t first, last; /* their times */
    uint64_t answered_at;
};

/* What is known of an application. It outlives configurations. */
struct dp_tally {
    uint32_t busy;  /* connections that it has yet to answer or close, and that are not idle */
    uint32_t owned; /* all that are not closed */
    uint32_t handshakes[2]; /* open ones, by the parity of the second in which they began */
    uint16_t second;
    /* Algorithm 8. */
    uint32_t threshold;
    uint8_t attempts, acceptances;
    uint64_t needed_at; /* when the load was last near the threshold */
    /* The load at which it was last the least loaded candidate, and how many more offers it takes
     * at once up to that load. */
    uint16_t winning_load;
    uint8_t credit;
    struct dp_bypass by_probes, by_clients;
    bool bypassed; /* as last told to Python */
    /* Algorithm 11. */
    uint32_t arrivals, found_full, found_empty, looks, seen_busy;
    uint64_t window_start, asked_at;
    /* SYNs since it last answered one, and when it is next given one though it seems down. */
    uint32_t unanswered;
    uint64_t down_from, trial_at;
    uint64_t accepted, passed;
    bool never_labelled; /* its latest packet has come from a balancer that is not SHELL */
};

struct dp_agents {
    struct dp_flows *flows;
    struct dp_connection *connections; /* further fields of the flows */
    struct dp_fragments *fragments;
    struct dp_tally *tallies; /* by the application's id */
    struct dp_kept_message *kept;
    size_t next_kept;
    /* For Python. */
    bool changed;         /* a tally's `bypassed`, or the stranger */
    uint8_t stranger[16]; /* the latest peer whose message was refused */
    const char *refusal;
    uint64_t refused_at;
};

struct dp_agents *dp_agents_new(size_t capacity);
void dp_agents_free(struct dp_agents *agents);

struct dp_application {
    struct dp_agents *agents;
    const struct dp_carrier *carrier;
    uint8_t vip[16];
    const uint8_t *ports; /* as a service's */
    uint16_t port, id;
    uint32_t action; /* forwards to it */
    bool dynamic;
    struct dp_signal *signal;
    uint64_t window;
    float grow_above, shrink_above;
    struct dp_hash_key key;
};

/* Those behind one SID, or one port. */
struct dp_applications {
    struct dp_application **all;
    size_t count;
};

uint32_t dp_application_load(const struct dp_worker *worker,
                             const struct dp_application *application);

/* Gives `changed`, and clears it. */
bool dp_agents_take_change(struct dp_agents *agents);

void dp_agent_inbound(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_agent_outbound(struct dp_worker *worker, struct dp_frame **frames, size_t count);
