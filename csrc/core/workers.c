#include "core/workers.h"
#include "core/behaviour.h"

#include <stdlib.h>

enum { RING_BYTES = 2 << 20, LINE = 64 };

/* Positions only grow. Each has a cache line to itself. */
struct dp_ring {
    _Alignas(LINE) size_t written;
    _Alignas(LINE) size_t read;
    _Alignas(LINE) size_t read_as_seen; /* by the writer */
    _Alignas(LINE) uint8_t bytes[RING_BYTES];
};

/* With no `on_news`, it only fills the ring's end. */
struct record {
    dp_on_news on_news;
    size_t size;
};

/* A frame's bytes follow it on the ring. */
struct handed {
    struct dp_frame frame;
    struct dp_original original;
};

static struct dp_ring *ring_between(const struct dp_workers *workers, size_t from, size_t to) {
    return &workers->rings[from * workers->count + to];
}

struct dp_workers *dp_workers_new(struct dp_worker **each, size_t count) {
    struct dp_workers *workers = calloc(1, sizeof *workers);
    if (!workers || !(workers->rings = dp_pages(count * count * sizeof *workers->rings))) {
        free(workers);
        return NULL;
    }
    workers->count = count;
    for (size_t i = 0; i < count; i++) {
        struct dp_worker *worker = workers->each[i] = each[i];
        worker->workers = workers;
        worker->index = (uint32_t)i;
        worker->worker_count = (uint32_t)count;
        worker->tracer = each[0]->tracer;
        worker->ipv4_id = (uint16_t)(i * 65536 / count);
    }
    return workers;
}

void dp_workers_free(struct dp_workers *workers) {
    dp_free_pages(workers->rings, workers->count * workers->count * sizeof *workers->rings);
    free(workers);
}

void dp_grace_start(struct dp_grace *grace) {
    /* Adding 0 is a full barrier, so a worker that starts later sees all earlier stores. */
    for (size_t i = 0; i < grace->count; i++)
        grace->passes[i] = __atomic_fetch_add(&grace->workers[i]->passes, 0, __ATOMIC_SEQ_CST);
}

bool dp_grace_is_over(const struct dp_grace *grace) {
    for (size_t i = 0; i < grace->count; i++)
        if (grace->passes[i] & 1 &&
            grace->passes[i] == __atomic_load_n(&grace->workers[i]->passes, __ATOMIC_ACQUIRE))
            return false;
    return true;
}

uint64_t dp_input_losses(const struct dp_worker *worker) {
    uint64_t losses = worker->workers ? 0 : worker->input_losses;
    for (size_t i = 0; worker->workers && i < worker->worker_count; i++)
        losses += __atomic_load_n(&worker->workers->each[i]->input_losses, __ATOMIC_RELAXED);
    return losses;
}

/* False if there is no room. The record is `head`, then `body`. */
static bool post(struct dp_worker *worker, size_t to, dp_on_news on_news, const void *head,
                 size_t head_size, const void *body, size_t body_size) {
    struct dp_ring *ring = ring_between(worker->workers, worker->index, to);
    size_t size = (sizeof(struct record) + head_size + body_size + LINE - 1) / LINE * LINE;
    size_t at = ring->written % RING_BYTES, gap = at + size > RING_BYTES ? RING_BYTES - at : 0;
    size_t end = ring->written + gap + size;
    if (end - ring->read_as_seen > RING_BYTES &&
        end - (ring->read_as_seen = __atomic_load_n(&ring->read, __ATOMIC_ACQUIRE)) > RING_BYTES)
        return false;
    if (gap)
        *(struct record *)(ring->bytes + at) = (struct record){NULL, gap};
    struct record *record = (void *)(ring->bytes + (gap ? 0 : at));
    *record = (struct record){on_news, size};
    memcpy(mempcpy(record + 1, head, head_size), body, body_size);
    __atomic_store_n(&ring->written, end, __ATOMIC_RELEASE);
    worker->posted |= 1u << to;
    return true;
}

/* A behaviour may still want the Ethernet header, so the bytes in front travel too. */
static void take_frame(struct dp_worker *worker, const void *news) {
    const struct handed *handed = news;
    const struct dp_frame *model = &handed->frame;
    worker->handed_in++;
    if (!model->action) {
        dp_count_drop(worker, "action_removed");
        return;
    }
    struct dp_frame *frame = dp_pool_take(&worker->pool, model->length);
    if (!frame) {
        dp_note_input_loss(worker);
        dp_count_drop(worker, "no_buffer");
        return;
    }
    dp_describe_like(frame, model);
    memcpy(frame->data - model->link_length, handed + 1, model->link_length + model->length);
    if (model->remembered)
        *dp_original_of(&worker->pool, frame) = handed->original;
    frame->note = model->note;
    frame->steps--;
    dp_apply(worker, frame, model->action);
}

void dp_hand_over(struct dp_worker *worker, struct dp_frame *frame, size_t to) {
    DP_TRACE(worker, frame, "handed over to worker %zu", to);
    struct handed handed = {.frame = *frame};
    if (frame->remembered)
        handed.original = *dp_original_of(&worker->pool, frame);
    if (!post(worker, to, take_frame, &handed, sizeof handed, frame->data - frame->link_length,
              frame->link_length + frame->length)) {
        dp_note_input_loss(worker);
        dp_drop(worker, frame, "handover_full");
        return;
    }
    /* The other worker counts it again. */
    const struct dp_action *action = &worker->actions[frame->action];
    worker->behaviours[action->behaviour].packets--;
    worker->traffic[action->counter].packets--;
    worker->traffic[action->counter].bytes -= frame->length;
    worker->handed_out++;
    dp_pool_give(&worker->pool, frame);
}

void dp_hand_to_first(struct dp_worker *worker, struct dp_frame **frames, size_t count) {
    for (size_t i = 0; i < count; i++)
        dp_hand_over(worker, frames[i], 0);
}

void dp_tell_others(struct dp_worker *worker, dp_on_news on_news, const void *news, size_t size) {
    for (size_t to = 0; to < worker->worker_count; to++)
        if (to != worker->index)
            post(worker, to, on_news, news, size, "", 0);
}

void dp_visit_held(struct dp_worker *worker,
                   void (*visit)(const struct dp_worker *worker, struct dp_frame *frame)) {
    struct dp_pool *pool = &worker->pool;
    if (dp_pool_in_use(pool))
        for (size_t i = 0; i < pool->small_count + pool->large_count; i++)
            visit(worker, &pool->frames[i]);
    for (size_t from = 0; worker->workers && from < worker->worker_count; from++) {
        struct dp_ring *ring = ring_between(worker->workers, from, worker->index);
        for (size_t at = ring->read; at != ring->written;) {
            struct record *record = (void *)(ring->bytes + at % RING_BYTES);
            if (record->on_news == take_frame)
                visit(worker, (struct dp_frame *)(record + 1));
            at += record->size;
        }
    }
}

bool dp_collect(struct dp_worker *worker) {
    bool found = false;
    for (size_t from = 0; worker->workers && from < worker->worker_count; from++) {
        struct dp_ring *ring = ring_between(worker->workers, from, worker->index);
        size_t read = ring->read, written = __atomic_load_n(&ring->written, __ATOMIC_ACQUIRE);
        if (read == written)
            continue;
        size_t count = 0;
        while (read != written && count < DP_BATCH) {
            const struct record *record = (void *)(ring->bytes + read % RING_BYTES);
            if (record->on_news) {
                record->on_news(worker, record + 1);
                count++;
            }
            read += record->size;
        }
        __atomic_store_n(&ring->read, read, __ATOMIC_RELEASE);
        dp_run(worker);
        found = true;
    }
    return found;
}

void dp_workers_settle(struct dp_workers *workers) {
    for (bool found = true; found;) {
        found = false;
        for (size_t i = 0; i < workers->count; i++)
            found |= dp_collect(workers->each[i]);
    }
}
