/* Choosing frames to look at, and copying them for a capture. */
#pragma once
#include "core/frame.h"

/* A frame passes if its packet does, or one in a tunnel inside it. All zeros pass everything. */
struct dp_filter {
    uint16_t port;       /* its index and 1 */
    uint16_t number;     /* a TCP or UDP port, at either end */
    uint8_t protocol;    /* ICMP stands for both kinds */
    uint8_t length;      /* of the prefix, counted in all 128 bits */
    uint8_t address[16]; /* at either end, or in an SRH */
};

/* In front of each frame in a capture. The next begins at a multiple of 8. */
struct dp_captured {
    uint64_t time;
    uint32_t length;
    uint16_t port;
    bool sent;
};

/* One worker's. */
struct dp_capture {
    struct dp_filter filter;
    uint8_t *bytes;
    size_t size, used;
    uint64_t missed; /* frames that found no room */
};

/* C only. */

/* Both take Ethernet frames. */
__attribute__((cold)) bool dp_passes(const struct dp_filter *filter, const struct dp_frame *frame,
                                     uint16_t port);
__attribute__((cold)) void dp_capture(struct dp_capture *capture, uint64_t now, uint16_t port,
                                      bool sent, struct dp_frame *const *frames, size_t count);
