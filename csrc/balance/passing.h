/* How a message goes from agent to agent.
 *
 * An agent that has restarted lacks the entries of connections that its host still has. So a search
 * that nobody claims goes back through the agents that it has passed. Each gives the packet to its
 * host, and passes it further back if the host resets it. Only the last reset reaches the client.
 */
#pragma once
#include "balance/connection.h"

enum { DP_KEPT_MESSAGES = 256, DP_KEPT_MESSAGE_SIZE = 1268 };

struct dp_kept_message {
    uint64_t hash;
    uint32_t length;
    bool search; /* or else an offer */
    uint8_t bytes[DP_KEPT_MESSAGE_SIZE];
};

DP_INLINE bool dp_is_search(const struct dp_message *message) {
    return message->task == DP_FIND || message->task == DP_RECOVER;
}

/* Whether no SID is ahead of it: it is at the last one, or on its way back. */
DP_INLINE bool dp_has_turned(const struct dp_message *message) {
    return message->last || message->flags & DP_RETURNED;
}

/* To the next SID. With `may_own`, a search comes back here if nobody claims it. */
void dp_pass_on(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *message,
                const struct dp_carrier *carrier, bool may_own);

/* How many agents behind a search have yet to ask their hosts. */
unsigned dp_left_to_ask(const struct dp_message *message);

/* To the last of those. */
void dp_pass_back(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *search,
                  const struct dp_carrier *carrier);

/* An offer that its last candidate cannot take goes back to those that were merely busy. */
void dp_decline(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *offer,
                const struct dp_visit *visit);

/* Keeps a copy of a message whose TCP packet the host may reset. */
void dp_keep(struct dp_frame *frame, const struct dp_message *message,
             const struct dp_visit *visit);

/* The host has reset it, so it goes to another server. False if it is no longer kept. */
bool dp_pass_kept(struct dp_worker *worker, const struct dp_frame *cause,
                  const struct dp_visit *visit, bool search);
