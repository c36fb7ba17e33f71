/* IPv6 options that this router does not know: RFC 8200 section 4.2. Those that it does know, such
 * as padding and Router Alert, are all of the kind that may be skipped. */
#include "core/parse.h"
#include "ip/ip.h"

enum { PAD1 = 0 };
enum on_unknown { SKIP, DISCARD, REPORT, REPORT_UNLESS_MULTICAST };

static bool accept_header(struct dp_worker *worker, struct dp_frame *frame, size_t start) {
    const uint8_t *bytes = frame->data;
    size_t end = start + dp_extension_size(bytes + start);
    for (size_t at = start + sizeof(struct dp_extension), size; at < end; at += size) {
        size = bytes[at] == PAD1 ? 1 : at + 1 < end ? 2u + bytes[at + 1] : 2;
        enum on_unknown rule = bytes[at] >> 6;
        if (at + size > end) {
            dp_drop(worker, frame, "truncated");
            return false;
        }
        if (rule != SKIP) {
            bool quiet = rule == DISCARD || (rule == REPORT_UNLESS_MULTICAST &&
                                             dp_is_multicast(&dp_ipv6(frame)->destination));
            dp_reject(worker, frame, quiet ? DP_NO_ERROR : DP_BAD_OPTION, (uint32_t)at,
                      "unknown_option");
            return false;
        }
    }
    return true;
}

bool dp_accept_options(struct dp_worker *worker, struct dp_frame *frame, size_t end) {
    uint8_t protocol = dp_ipv6(frame)->next_header;
    for (size_t at = sizeof(struct dp_ipv6); at < end;) {
        const struct dp_extension *header = (const void *)(frame->data + at);
        if ((protocol == DP_PROTOCOL_HOP_BY_HOP || protocol == DP_PROTOCOL_OPTIONS) &&
            !accept_header(worker, frame, at))
            return false;
        at += dp_header_size(protocol, header);
        protocol = header->next_header;
    }
    return true;
}
