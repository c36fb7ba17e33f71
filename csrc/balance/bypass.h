/* Finds out that an application's answers take another route than through its agent. Its clients
 * then complete handshakes of which the agent has seen only the SYN. */
#pragma once
#include "balance/agent.h"

/* The application has sent a SYN-ACK through the agent, to a client or else to a balancer. */
void dp_note_answer(struct dp_worker *worker, const struct dp_application *application,
                    bool to_client);

/* A segment has come that only follows a SYN-ACK. */
void dp_note_bypass(struct dp_worker *worker, const struct dp_application *application,
                    struct dp_bypass *bypass);

bool dp_is_bypassed(struct dp_worker *worker, const struct dp_application *application);
