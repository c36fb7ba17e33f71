/* The server's agent: it decides on offers, and signs the application's packets. */
#pragma once
#include "balance/balance.h"
#include "balance/load.h"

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
};

struct dp_agents *dp_agents_new(size_t capacity);
void dp_agents_free(struct dp_agents *agents);

struct dp_application {
    struct dp_agents *agents;
    uint8_t sid[16], vip[16];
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

void dp_agent_inbound(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_agent_outbound(struct dp_worker *worker, struct dp_frame **frames, size_t count);
