#include "ebpf/order.h"
#include "core/gso.h"
#include "ebpf/ebpf.h"
#include "ports/driver.h"

/* Time enough to work off a full queue. */
#define RECOVERY (10 * DP_MILLISECOND)

struct batch {
    size_t count;
    uint64_t keys[DP_BATCH + DP_MAX_PIECES];
};

void dp_ebpf_forget_waiting(struct dp_ebpf_memory *memory) {
    for (size_t i = 0; i < DP_EBPF_WAITING; i++)
        if (__atomic_load_n(&memory->waiting[i], __ATOMIC_RELAXED))
            __atomic_store_n(&memory->waiting[i], 0, __ATOMIC_RELAXED);
}

static void recover(struct dp_worker *worker, struct dp_timer *timer) {
    (void)timer;
    dp_ebpf_forget_waiting(dp_ebpf_of(worker)->memory);
    __atomic_store_n(&dp_ebpf_of(worker)->memory->overloaded, false, __ATOMIC_RELEASE);
}

/* A second sign of loss before the first is made up for shows that the engine stays behind. */
static void notice_losses(struct dp_worker *worker) {
    struct dp_ebpf *ebpf = dp_ebpf_of(worker);
    struct dp_ebpf_backlog *backlog = &ebpf->backlogs[worker->index];
    if (backlog->losses == worker->input_losses)
        return;
    backlog->losses = worker->input_losses;
    if (backlog->timer.place &&
        __atomic_exchange_n(&ebpf->memory->overloaded, true, __ATOMIC_RELAXED))
        return;
    backlog->timer.fire = recover;
    dp_timer_set(&worker->timers, &backlog->timer, dp_clock() + RECOVERY);
}

/* A slot may have been cleared meanwhile. */
static void release(struct dp_worker *worker, const void *news) {
    const struct batch *batch = news;
    dp_run(worker);
    for (size_t i = 0; i < batch->count; i++) {
        uint64_t *slot = dp_order_slot(dp_ebpf_of(worker)->memory, batch->keys[i]);
        uint64_t old = __atomic_load_n(slot, __ATOMIC_RELAXED);
        while (old && !__atomic_compare_exchange_n(
                          slot, &old, (uint32_t)old > 1 ? old - dp_order_unit(batch->keys[i]) : 0,
                          false, __ATOMIC_RELEASE, __ATOMIC_RELAXED))
            continue;
    }
}

/* Any other worker may have got some of the frames, so each must release them too. */
static void pass_on(struct dp_worker *worker, const struct batch *batch) {
    for (size_t i = 0; i < batch->count; i++)
        __atomic_fetch_add(dp_order_slot(dp_ebpf_of(worker)->memory, batch->keys[i]),
                           (worker->worker_count - 1) * dp_order_unit(batch->keys[i]),
                           __ATOMIC_RELAXED);
    dp_tell_others(worker, release, batch, offsetof(struct batch, keys[batch->count]));
}

void dp_ebpf_receive(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                     size_t count) {
    const size_t link = sizeof(struct dp_ethernet);
    struct batch batch;
    batch.count = 0;
    for (size_t i = 0; i < count && dp_ebpf_of(worker)->accelerated[port->index]; i++) {
        if (frames[i]->length < link)
            continue;
        uint64_t key = dp_order_keys(frames[i]->data + link, frames[i]->length - link).flow;
        batch.keys[batch.count] = key;
        batch.count += !!key;
    }
    uint64_t handed_out = worker->handed_out;
    dp_receive_all(worker, port, frames, count);
    if (batch.count && worker->handed_out != handed_out)
        pass_on(worker, &batch);
    release(worker, &batch);
    notice_losses(worker);
}
