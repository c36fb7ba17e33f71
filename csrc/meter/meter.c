#include "meter/meter.h"
#include "core/behaviour.h"
#include "core/parse.h"

static struct dp_meter_pair *find(const struct dp_worker *worker, struct dp_meter *meter,
                                  const struct dp_frame *packet) {
    union dp_address source = dp_source(packet), destination = dp_destination(packet);
    uint32_t size = 2 * meter->limit;
    uint32_t slot =
        dp_choose(dp_hash(&worker->tables->state_key, &source, &destination, packet->port), size);
    for (; meter->slots[slot]; slot = (slot + 1) % size) {
        struct dp_meter_pair *pair = &meter->pairs[meter->slots[slot] - 1];
        if (pair->port == packet->port && !memcmp(pair->source, &source, sizeof source) &&
            !memcmp(pair->destination, &destination, sizeof destination))
            return pair;
    }
    if (meter->count == meter->limit)
        return NULL;
    struct dp_meter_pair *pair = &meter->pairs[meter->count];
    meter->slots[slot] = ++meter->count;
    *pair = (struct dp_meter_pair){.port = packet->port};
    memcpy(pair->source, &source, sizeof source);
    memcpy(pair->destination, &destination, sizeof destination);
    return pair;
}

static void count_one(struct dp_worker *worker, struct dp_frame *frame, const void *argument) {
    struct dp_meter *meter = (struct dp_meter *)argument;
    struct dp_frame packet = *frame;
    if (dp_parse_ip_frame(&packet)) {
        struct dp_meter_pair *pair = find(worker, meter, &packet);
        if (pair) {
            pair->packets++;
            pair->bytes += frame->length;
        }
        meter->unmetered += !pair;
    }
    dp_continue(worker, frame);
}
DP_BEHAVIOUR(dp_meter, count_one)
