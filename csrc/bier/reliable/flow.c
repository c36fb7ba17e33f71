#include "bier/reliable/flow.h"

#include <stdlib.h>

_Static_assert(sizeof(struct dp_shim) == DP_SHIM_SIZE, "Python knows its size");

/* A live source is heard every second. */
enum { SILENT_SECONDS = 3 };

struct dp_reliable *dp_reliable_new(uint32_t flows, uint32_t window, uint32_t shared,
                                    uint32_t slot_size, uint8_t words) {
    struct dp_reliable *reliable = calloc(1, sizeof *reliable);
    if (!reliable)
        return NULL;
    size_t slots = (size_t)shared + (size_t)flows * DP_OWN_SLOTS;
    reliable->memory_size = slots * slot_size;
    reliable->slots = dp_pages(reliable->memory_size);
    reliable->free_slots = malloc(slots * sizeof *reliable->free_slots);
    reliable->keys = calloc(flows, sizeof *reliable->keys);
    reliable->flows = calloc(flows, sizeof *reliable->flows);
    reliable->packets = calloc((size_t)flows * window, sizeof *reliable->packets);
    reliable->repairs = calloc(DP_MAX_PENDING_REPAIRS + 1, dp_repair_size(words));
    reliable->flow_limit = flows;
    reliable->window = window;
    reliable->shared = shared;
    reliable->slot_size = slot_size;
    reliable->words = words;
    if (reliable->slots && reliable->free_slots && reliable->keys && reliable->flows &&
        reliable->packets && reliable->repairs)
        return reliable;
    dp_reliable_free(reliable);
    return NULL;
}

void dp_reliable_free(struct dp_reliable *reliable) {
    dp_free_pages(reliable->slots, reliable->memory_size);
    free(reliable->free_slots);
    free(reliable->keys);
    free(reliable->flows);
    free(reliable->packets);
    free(reliable->repairs);
    free(reliable);
}

void dp_reliable_stop(struct dp_worker *worker, struct dp_reliable *reliable) {
    for (size_t i = 0; i < reliable->key_count; i++)
        if (reliable->keys[i])
            dp_sequence_remove(worker, &reliable->flows[i]);
}

static uint64_t key_of(uint16_t source, uint32_t id, bool sending) {
    return (uint64_t)(1 + sending) << 48 | (uint64_t)source << 32 | id;
}

static size_t place_of(const struct dp_reliable *reliable, uint64_t key) {
    size_t place = 0;
    while (place < reliable->key_count && reliable->keys[place] != key)
        place++;
    return place;
}

struct dp_sequence *dp_sequence_find(struct dp_reliable *reliable, uint16_t source, uint32_t id,
                                     bool sending) {
    uint64_t key = key_of(source, id, sending);
    if (dp_unlikely(reliable->keys[reliable->last_found] != key)) {
        size_t place = place_of(reliable, key);
        if (place == reliable->key_count)
            return NULL;
        reliable->last_found = place;
    }
    return &reliable->flows[reliable->last_found];
}

/* Flows that start here get the last eighth of the table, so that a flood cannot silence them. */
static bool make_room(struct dp_worker *worker, struct dp_reliable *reliable, bool sending) {
    if (reliable->flow_count < reliable->flow_limit - (sending ? 0 : reliable->flow_limit / 8))
        return true;
    for (size_t i = 0; i < reliable->key_count; i++) {
        struct dp_sequence *flow = &reliable->flows[i];
        if (reliable->keys[i] && !flow->sender && (!flow->port || flow->told) &&
            flow->active + SILENT_SECONDS * DP_SECOND <= worker->now) {
            dp_sequence_remove(worker, flow);
            return true;
        }
    }
    return false;
}

struct dp_sequence *dp_sequence_add(struct dp_worker *worker, struct dp_reliable *reliable,
                                    uint16_t source, uint32_t id, struct dp_sender *sender) {
    if (!make_room(worker, reliable, sender))
        return NULL;
    size_t place = place_of(reliable, 0);
    reliable->key_count += place == reliable->key_count;
    reliable->keys[place] = key_of(source, id, sender);
    reliable->flow_count++;
    struct dp_sequence *flow = memset(&reliable->flows[place], 0, sizeof *flow);
    flow->reliable = reliable;
    flow->packets = reliable->packets + place * reliable->window;
    flow->sender = sender;
    flow->source = source;
    flow->id = id;
    flow->active = worker->now;
    return flow;
}

void dp_sequence_remove(struct dp_worker *worker, struct dp_sequence *flow) {
    struct dp_reliable *reliable = flow->reliable;
    dp_timer_stop(&worker->timers, &flow->timer);
    dp_cancel_repairs(flow);
    while (flow->oldest != flow->end)
        dp_evict_oldest(flow);
    if (flow->sender)
        flow->sender->flow = NULL;
    else
        reliable->forgotten_until = dp_most(reliable->forgotten_until, flow->active + 1);
    reliable->keys[flow - reliable->flows] = 0;
    reliable->flow_count--;
}

/* Free slots form a stack, so that memory is touched only as far as it is needed. */
void dp_hold(struct dp_sequence *flow, struct dp_packet *packet, const void *payload, size_t length,
             uint64_t now) {
    struct dp_reliable *reliable = flow->reliable;
    *packet = (struct dp_packet){.time = now, .length = (uint16_t)length, .state = DP_HELD};
    packet->slot =
        reliable->free_count ? reliable->free_slots[--reliable->free_count] : reliable->cached;
    memcpy(dp_payload(flow, packet), payload, length);
    reliable->cached++;
    reliable->shared_used += flow->held++ >= DP_OWN_SLOTS;
}

void dp_evict_oldest(struct dp_sequence *flow) {
    struct dp_reliable *reliable = flow->reliable;
    struct dp_packet *packet = dp_packet(flow, flow->oldest++);
    if (packet->state != DP_HELD)
        return;
    reliable->free_slots[reliable->free_count++] = packet->slot;
    reliable->cached--;
    reliable->shared_used -= --flow->held >= DP_OWN_SLOTS;
    *packet = (struct dp_packet){0};
}

void dp_emit(struct dp_worker *worker, const struct dp_sequence *flow, struct dp_shim shim,
             const struct dp_packet *packet, const struct dp_bier_receivers *to,
             const struct dp_frame *cause) {
    const struct dp_reliable_settings *settings = dp_settings(flow);
    const struct dp_bier *bier = settings->bier;
    size_t strings = shim.flags & DP_SHIM_PEERSTRINGS, bits = bier->words * sizeof(uint64_t);
    size_t length = packet ? packet->length : 0;
    struct dp_frame *frame =
        dp_make_ours(worker, cause, dp_bier_size(bier) + sizeof shim + strings * bits + length);
    if (!frame)
        return;
    if (!dp_bier_has_set(bier, to->set)) {
        dp_drop(worker, frame, "bier_unreachable");
        return;
    }
    shim.flags |= flow->flags & DP_LOSSLESS;
    shim.length = htobe16((uint16_t)length);
    shim.flow = htobe32(flow->id);
    shim.source = htobe16(flow->source);
    shim.port = htobe16(flow->port);

    /* The entropy is the flow's, so that repairs take the way of the packets that they replace. */
    dp_bier_describe(frame, bier, flow->id, flow->sender ? flow->sender->dscp : 0, DP_BIER_SHIM);
    uint8_t *at = mempcpy(((struct dp_bier_header *)frame->data)->bits, to->bits, bits);
    at = mempcpy(at, &shim, sizeof shim);
    while (strings--)
        at = mempcpy(at, to->bits, bits);
    if (packet)
        memcpy(at, dp_payload(flow, packet), length);
    dp_bier_replicate(worker, frame, bier, to->set, settings->ttl);
}
