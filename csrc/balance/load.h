/* Signals of an application's load that come from outside the agent. Python opens them. */
#pragma once
#include "core/frame.h"

struct dp_signal {
    /* NULL for the agent's own count. Leaves `value` as it is if there is no new one. */
    void (*read)(struct dp_signal *signal);
    uint64_t lifetime, stale_at; /* of a reading, in nanoseconds */
    uint32_t value;
    int fd;
    /* The accept queue's. */
    uint8_t vip[16];
    uint16_t port;
    const uint8_t *ports; /* as a service's */
    /* The scoreboard's: a status byte for each worker. */
    const volatile uint8_t *statuses;
    size_t count, stride;
};

/* A file with a decimal number. */
void dp_read_counter(struct dp_signal *signal);
/* A sock_diag socket: the connections that wait for accept(), at all listeners of the VIP's port.
 */
void dp_read_accept_queue(struct dp_signal *signal);
/* Apache's busy workers. */
void dp_read_scoreboard(struct dp_signal *signal);
