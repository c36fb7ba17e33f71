/* The listener's side of MLD, for the groups that neighbour discovery needs: RFC 3810, and RFC 2710
 * where a querier has only that. */
#include "core/behaviour.h"
#include "core/parse.h"
#include "core/workers.h"
#include "ip/presence.h"

#include <stdlib.h>

enum { REPORT_V1 = 131, REPORT_V2 = 143, MODE_IS_EXCLUDE = 2, CHANGE_TO_EXCLUDE = 4 };
enum { QUERY_V2_SIZE = 28, OLDER_QUERIER_SECONDS = 260 }; /* sections 8.1 and 9.12 */
enum { MOST_RECORDS = 60 };                               /* within IPv6's least MTU */

/* A query of either version starts like this, and a report of version 1 is no more. */
struct DP_WIRE message {
    uint8_t type, code;
    uint16_t checksum, most_delay, reserved;
    union dp_address group;
};

struct DP_WIRE report {
    uint8_t type, code;
    uint16_t checksum, reserved, count;
    struct DP_WIRE record {
        uint8_t type, auxiliary_length;
        uint16_t source_count;
        union dp_address group;
    } records[];
};

static void send_report(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port,
                        const union dp_address *destination) {
    static const uint8_t router_alert[8] = {DP_PROTOCOL_ICMPV6, 0, 5, 2, 0, 0, 1, 0};
    struct dp_icmp *icmp = (void *)frame->data;
    size_t size = frame->length;
    memcpy(dp_push(frame, sizeof router_alert), router_alert, sizeof router_alert);
    dp_ip_wrap(worker, frame, dp_link_local_of(port), destination, DP_PROTOCOL_HOP_BY_HOP, 1, 0);
    icmp->checksum = dp_checksum(icmp, size, dp_pseudo_sum(frame));
    dp_send_to_group(worker, frame, port);
}

size_t dp_mld_report(struct dp_worker *worker, struct dp_port *port, const union dp_address *groups,
                     size_t count) {
    static const union dp_address mldv2_routers = {.bytes = {0xff, 0x02, [15] = 0x16}};
    const struct dp_presence_state *state = &worker->presence[port->index];
    if (worker->now < state->mldv1_until) {
        struct dp_frame *frame = dp_make_ours(worker, NULL, sizeof(struct message));
        if (frame) {
            *(struct message *)frame->data = (struct message){.type = REPORT_V1, .group = *groups};
            send_report(worker, frame, port, groups);
        }
        return 1;
    }
    count = count < MOST_RECORDS ? count : MOST_RECORDS;
    struct dp_frame *frame =
        dp_make_ours(worker, NULL, sizeof(struct report) + count * sizeof(struct record));
    if (!frame)
        return count;
    struct report *report = (void *)frame->data;
    uint8_t kind = state->announcing.place ? CHANGE_TO_EXCLUDE : MODE_IS_EXCLUDE;
    *report = (struct report){.type = REPORT_V2, .count = htobe16((uint16_t)count)};
    for (size_t i = 0; i < count; i++)
        report->records[i] = (struct record){.type = kind, .group = groups[i]};
    send_report(worker, frame, port, &mldv2_routers);
    return count;
}

struct query {
    uint64_t most_delay;
    uint16_t port;
    bool is_v1, concerns_us;
};

/* The first worker reports for all. A query for one of our groups is rare, and gets the whole
 * report too. */
static void answer(struct dp_worker *worker, const void *news) {
    const struct query *query = news;
    if (worker->index)
        return;
    if (query->is_v1)
        worker->presence[query->port].mldv1_until = worker->now + OLDER_QUERIER_SECONDS * DP_SECOND;
    if (query->concerns_us)
        dp_report_groups(worker, &worker->ports[query->port], query->most_delay);
}

static int compare(const void *a, const void *b) { return memcmp(a, b, sizeof(union dp_address)); }

void dp_mld_receive(struct dp_worker *worker, struct dp_frame *frame) {
    const struct message *message = dp_transport(frame, sizeof *message);
    const struct dp_ipv6 *ip = dp_ipv6(frame);
    size_t size = frame->length - frame->transport;
    if (!message || (size != sizeof *message && size < QUERY_V2_SIZE) || ip->hop_limit != 1 ||
        !dp_is_link_local(&ip->source) || frame->flags & (DP_HOP_COUNTED | DP_UNWRAPPED)) {
        dp_drop(worker, frame, "bad_mld_query");
        return;
    }
    const struct dp_addresses *own = &worker->ports[frame->port].announced;
    /* Half of what is allowed, and at most a second, which spares decoding the longer delays. */
    uint64_t milliseconds = be16toh(message->most_delay) / 2;
    struct query query = {.most_delay =
                              milliseconds < 1000 ? milliseconds * DP_MILLISECOND : DP_SECOND,
                          .port = frame->port,
                          .is_v1 = size == sizeof *message,
                          .concerns_us = !(message->group.words[0] | message->group.words[1]) ||
                                         bsearch(&message->group, own->groups, own->group_count,
                                                 sizeof message->group, compare)};
    DP_TRACE(worker, frame, "MLD query for %s", DP_ADDRESS_TEXT(&message->group));
    dp_tell_others(worker, answer, &query, sizeof query);
    answer(worker, &query);
    dp_consume(worker, frame);
}
