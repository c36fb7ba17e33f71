#include "sim/streams.h"
#include "core/behaviour.h"
#include "core/checksum.h"

struct DP_WIRE datagram {
    struct dp_udp udp;
    uint64_t number;
};

static uint64_t due(const struct dp_stream *stream, uint64_t number) {
    return stream->start + (uint64_t)((double)number * stream->gap);
}

static void send_next(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_stream *stream = DP_CONTAINER(timer, struct dp_stream, timer);
    struct dp_frame *frame = dp_make_ours(worker, NULL, sizeof(struct dp_udp) + stream->payload);
    if (frame) {
        struct datagram *datagram = memset(frame->data, 0, frame->length);
        *datagram = (struct datagram){
            {{htobe16(stream->port), htobe16(stream->port)}, htobe16((uint16_t)frame->length), 0},
            htobe64(stream->sent)};
        dp_ip_wrap(worker, frame, (void *)stream->source, (void *)stream->destination,
                   DP_PROTOCOL_UDP, DP_HOP_LIMIT, 0);
        uint16_t sum = dp_checksum(datagram, sizeof *datagram, dp_pseudo_sum(frame));
        datagram->udp.checksum = sum ? sum : 0xffff;
        dp_route(worker, frame);
    }
    if (++stream->sent < stream->count)
        dp_timer_set(&worker->timers, timer, due(stream, stream->sent));
}

bool dp_stream_start(struct dp_worker *worker, struct dp_stream *stream) {
    stream->timer.fire = send_next;
    return !stream->count || dp_timer_set(&worker->timers, &stream->timer, stream->start);
}

static void count_one(struct dp_worker *worker, struct dp_frame *frame,
                      const struct dp_sink *sink) {
    const struct datagram *datagram = dp_transport(frame, sizeof *datagram);
    size_t index = datagram && frame->protocol == DP_PROTOCOL_UDP
                       ? (size_t)be16toh(datagram->udp.ports.destination) - DP_FIRST_STREAM_PORT
                       : SIZE_MAX;
    if (index >= sink->count || sink->tallies[index].ignored) {
        dp_drop(worker, frame, "closed_port");
        return;
    }
    struct dp_arrivals *tally = &sink->tallies[index];
    uint64_t number = be64toh(datagram->number);
    uint64_t delay = worker->now - due(sink->streams[index], number);
    tally->slowest = delay > tally->slowest ? delay : tally->slowest;
    tally->received++;
    if (number < tally->next)
        tally->misordered++;
    else
        tally->next = number + 1;
    dp_consume(worker, frame);
}
DP_BEHAVIOUR(dp_sim_sink, count_one)

static void pass_own(struct dp_worker *worker, struct dp_frame *frame, const uint32_t *forward) {
    if (frame->port == DP_NO_PORT)
        dp_apply(worker, frame, *forward);
    else
        dp_drop(worker, frame, "closed_port");
}
DP_BEHAVIOUR(dp_sim_own, pass_own)
