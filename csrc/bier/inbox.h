/* Messages that the first worker collects for Python. */
#pragma once
#include "core/worker.h"

enum { DP_INBOX_SIZE = 262144 };

/* Each message follows one of these. */
struct dp_letter {
    uint16_t sender; /* a port's index, or a BFR-id */
    bool by_bier;
    uint32_t length;
};

struct dp_inbox {
    uint32_t used;
    uint8_t bytes[DP_INBOX_SIZE];
};

/* Moves all to `bytes`, and returns their size. */
size_t dp_inbox_empty(struct dp_inbox *inbox, uint8_t *bytes);

/* C only. */

/* Consumes the frame, whose bytes from `start` on are the message, or drops it. */
void dp_inbox_put(struct dp_worker *worker, struct dp_inbox *inbox, struct dp_frame *frame,
                  size_t start, struct dp_letter letter);
