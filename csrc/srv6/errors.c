/* ICMP errors from further on speak of what a head end made of a packet. Its sender would not know
 * that packet, or would learn an MTU that is too large; so the head end translates them. */
#include "core/parse.h"
#include "srv6/insert.h"
#include "srv6/tunnel.h"

static uint32_t less(uint32_t mtu, size_t overhead) {
    return mtu > overhead ? mtu - (uint32_t)overhead : 0;
}

/* The SRH that was inserted last, spent or not, if the route to its last segment inserts SRHs. */
static const struct dp_srh *own_insertion(const struct dp_worker *worker,
                                          const struct dp_frame *quote, uint16_t table) {
    const struct dp_srh *srh = dp_is_ipv6(quote) && quote->routing ? dp_first_srh(quote) : NULL;
    if (!srh)
        return NULL;
    uint32_t action = dp_lpm_ipv6(&worker->tables->fibs[table].ipv6, &srh->segments[0]);
    return worker->actions[action].flags & DP_INSERTS ? srh : NULL;
}

/* Takes this router's SRHs out of a quote, whose start moves up by the size that is returned. */
static size_t undo_insertions(const struct dp_worker *worker, struct dp_frame *quote,
                              uint16_t table) {
    size_t size = 0;
    for (const struct dp_srh *srh; (srh = own_insertion(worker, quote, table));) {
        dp_ipv6(quote)->destination = srh->segments[0];
        size += dp_remove_extension(quote, dp_insertion_point(quote));
    }
    return size;
}

struct origin {
    uint16_t table, port;
};

static const struct origin *origin_of(const struct dp_frame *quote, const struct dp_origins *known,
                                      struct origin *origin) {
    if (!dp_is_ipv6(quote) || quote->flags & DP_FRAGMENT ||
        !dp_same(&dp_ipv6(quote)->source, (const void *)known->source))
        return NULL;
    const struct dp_srh *srh = dp_sound_srh(quote);
    uint32_t found =
        dp_lpm_ipv6(known->by_last_segment, srh ? &srh->segments[0] : &dp_ipv6(quote)->destination);
    if (found < DP_FIRST_ORIGIN)
        return NULL;
    uint16_t port = (found - DP_FIRST_ORIGIN) % DP_ORIGIN_PORTS;
    *origin = (struct origin){(uint16_t)((found - DP_FIRST_ORIGIN) / DP_ORIGIN_PORTS),
                              port == DP_MAX_PORTS ? DP_NO_PORT : port};
    return origin;
}

/* Describes the packet in a quoted tunnel as if it had just come from its sender. */
static bool find_inner(const struct dp_frame *error, struct dp_frame quote,
                       const struct origin *origin, struct dp_frame *inner) {
    bool bridged = origin->port != DP_NO_PORT;
    uint16_t vlan;
    dp_pull(&quote, quote.transport);
    bool is_ip = quote.protocol == DP_PROTOCOL_ETHERNET
                     ? !dp_parse_link(&quote, &vlan) && dp_is_ip(&quote)
                     : !bridged && (quote.protocol == DP_PROTOCOL_IPV6 ||
                                    quote.protocol == DP_PROTOCOL_IPV4);
    if (!is_ip || !dp_parse_quote(inner, quote.data, quote.length))
        return false;
    inner->flags |= (bridged ? DP_BRIDGED : 0) | (error->flags & DP_TRACED);
    inner->port = bridged ? origin->port : error->port;
    inner->table = origin->table;
    inner->link_length = quote.link_length;
    inner->trace = error->trace;
    inner->steps = error->steps;
    return true;
}

/* RFC 2473 section 8. */
static void tunnel_error(struct dp_worker *worker, struct dp_frame *frame,
                         const struct dp_origins *known) {
    const struct dp_icmp *icmp = dp_transport(frame, sizeof *icmp);
    struct dp_frame quote, inner;
    const struct origin *origin =
        dp_parse_error(frame, &quote) ? origin_of(&quote, known, &(struct origin){0}) : NULL;
    if (!origin || !find_inner(frame, quote, origin, &inner)) {
        dp_drop(worker, frame, "unhandled_icmp");
        return;
    }
    if (!(inner.flags & DP_BRIDGED))
        undo_insertions(worker, &inner, inner.table);
    if (icmp->type == DP_ICMPV6_TOO_BIG)
        dp_report(worker, &inner, DP_TOO_BIG,
                  less(be32toh(icmp->value), (size_t)(inner.data - quote.data)));
    else
        dp_report(worker, &inner, DP_HOST_UNREACHABLE, 0);
    dp_consume(worker, frame);
}
DP_BEHAVIOUR(dp_srv6_tunnel_error, tunnel_error)

static uint16_t icmp_checksum(const struct dp_frame *frame) {
    return dp_checksum(frame->data + frame->transport, frame->length - frame->transport,
                       dp_pseudo_sum(frame));
}

static bool may_quote_an_insertion(const struct dp_worker *worker, const struct dp_frame *frame,
                                   struct dp_frame *quote) {
    const struct dp_icmp *icmp = dp_transport(frame, sizeof *icmp);
    return !worker->ports[frame->port].external && !(frame->flags & DP_FRAGMENT) &&
           icmp->type <= DP_ICMPV6_TIME_EXCEEDED && dp_parse_error(frame, quote) &&
           quote->routing && !icmp_checksum(frame);
}

static void passing_error(struct dp_worker *worker, struct dp_frame *frame, const void *unused) {
    (void)unused;
    struct dp_frame quote;
    size_t size = may_quote_an_insertion(worker, frame, &quote)
                      ? undo_insertions(worker, &quote, frame->table)
                      : 0;
    if (size) {
        memmove(frame->data + size, frame->data, frame->transport + sizeof(struct dp_icmp));
        dp_pull(frame, size);
        frame->link_length = 0;
        dp_ipv6(frame)->payload_length =
            htobe16((uint16_t)(frame->length - sizeof(struct dp_ipv6)));
        struct dp_icmp *icmp = dp_transport(frame, sizeof *icmp);
        if (icmp->type == DP_ICMPV6_TOO_BIG)
            icmp->value = htobe32(less(be32toh(icmp->value), size));
        icmp->checksum = 0;
        icmp->checksum = icmp_checksum(frame);
        DP_TRACE(worker, frame, "the inserted SRH is taken out of the quote");
    }
    dp_route(worker, frame);
}
DP_BEHAVIOUR(dp_srv6_passing_error, passing_error)
