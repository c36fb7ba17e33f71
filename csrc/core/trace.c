#include "core/workers.h"

#include <arpa/inet.h>
#include <stdarg.h>
#include <stdio.h>

const char *dp_address_text(const union dp_address *address, char text[48]) {
    return dp_is_mapped(address) ? inet_ntop(AF_INET, &address->bytes[12], text, 48)
                                 : inet_ntop(AF_INET6, address, text, 48);
}

void dp_trace(struct dp_worker *worker, const struct dp_frame *frame, const char *format, ...) {
    size_t place = __atomic_fetch_add(&worker->tracer->count, 1, __ATOMIC_RELAXED);
    if (place >= DP_MAX_TRACE_STEPS)
        return;
    struct dp_trace_step *step = &worker->tracer->steps[place];
    step->time = worker->now;
    step->trace = frame->trace;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(step->text, sizeof step->text, format, arguments);
    va_end(arguments);
}

static void stop_tracing(const struct dp_worker *worker, struct dp_frame *frame) {
    (void)worker;
    if (frame->flags & DP_TRACED)
        frame->flags &= ~DP_TRACED;
}

void dp_trace_next(struct dp_worker *worker, uint32_t count) {
    dp_visit_held(worker, stop_tracing);
    *worker->tracer = (struct dp_tracer){.wanted = count, .steps = worker->tracer->steps};
}

void dp_trace_start(struct dp_worker *worker, struct dp_frame *frame) {
    if (!dp_passes(&worker->tracer->filter, frame, frame->port))
        return;
    uint32_t number = __atomic_fetch_add(&worker->tracer->started, 1, __ATOMIC_RELAXED);
    if (number >= worker->tracer->wanted)
        return;
    frame->trace = (uint16_t)number;
    frame->flags |= DP_TRACED;
    dp_trace(worker, frame, "received on %s: %u bytes%s", worker->ports[frame->port].name,
             frame->length, frame->flags & DP_GSO ? ", GSO" : "");
}

void dp_trace_packet(struct dp_worker *worker, const struct dp_frame *frame) {
    union dp_address source = dp_source(frame), destination = dp_destination(frame);
    const struct dp_ports *ports = dp_transport(frame, sizeof *ports);
    const struct dp_icmp *icmp = dp_transport(frame, sizeof *icmp);
    uint8_t protocol = frame->protocol;
    char upper[32], routing[32] = "";
    if (ports && (protocol == DP_PROTOCOL_TCP || protocol == DP_PROTOCOL_UDP))
        snprintf(upper, sizeof upper, "%s %u > %u", protocol == DP_PROTOCOL_TCP ? "TCP" : "UDP",
                 be16toh(ports->source), be16toh(ports->destination));
    else if (icmp && (protocol == DP_PROTOCOL_ICMP || protocol == DP_PROTOCOL_ICMPV6))
        snprintf(upper, sizeof upper, "ICMP type %u", icmp->type);
    else
        snprintf(upper, sizeof upper, "protocol %u", protocol);
    if (frame->routing)
        snprintf(routing, sizeof routing, ", segments left %u", dp_routing(frame)->segments_left);
    dp_trace(worker, frame, "IPv%d %s > %s, hop limit %u%s, %s%s", dp_is_ipv6(frame) ? 6 : 4,
             DP_ADDRESS_TEXT(&source), DP_ADDRESS_TEXT(&destination),
             dp_is_ipv6(frame) ? dp_ipv6(frame)->hop_limit : dp_ipv4(frame)->ttl, routing, upper,
             frame->flags & DP_FRAGMENT ? ", fragment" : "");
}
