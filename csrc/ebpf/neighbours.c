/* The kernel knows a neighbour while a worker would send to it without further thought. Once it is
 * stale its packets come to the engine, which then checks that it is still there. */
#include "ebpf/ebpf.h"
#include "ip/neighbour.h"

static bool is_usable(const struct dp_neighbour *neighbour) {
    return dp_neighbour_is_ready(neighbour) && !neighbour->failed;
}

static struct dp_neighbour_key key_of(const struct dp_neighbour *neighbour) {
    struct dp_neighbour_key key = {.port = neighbour->port->index};
    memcpy(key.address, &neighbour->address, sizeof key.address);
    return key;
}

void dp_ebpf_publish_neighbours(struct dp_worker *worker) {
    struct dp_ebpf *ebpf = dp_ebpf_of(worker);
    struct dp_ready_neighbours *ready = &ebpf->ready[worker->index];
    for (; ready->count; ready->count--) {
        struct dp_neighbour *neighbour = ready->each[ready->count - 1];
        struct dp_neighbour_key key = key_of(neighbour);
        if (is_usable(neighbour))
            neighbour->accelerated |= dp_ebpf_map(BPF_MAP_UPDATE_ELEM, ebpf->neighbours, &key,
                                                  neighbour->header.destination);
    }
}

/* Another worker has taken it from the kernel. */
static void offer_again(struct dp_worker *worker, const void *news) {
    const struct dp_neighbour_key *key = news;
    struct dp_neighbour *neighbour =
        dp_neighbour_find(worker, &worker->ports[key->port], (const void *)key->address);
    if (neighbour && is_usable(neighbour))
        dp_ebpf_on_neighbour(worker, neighbour);
}

void dp_ebpf_on_neighbour(struct dp_worker *worker, struct dp_neighbour *neighbour) {
    struct dp_ebpf *ebpf = dp_ebpf_of(worker);
    struct dp_ready_neighbours *ready = &ebpf->ready[worker->index];
    if (is_usable(neighbour)) {
        if (ready->count == DP_BATCH)
            dp_ebpf_publish_neighbours(worker);
        ready->each[ready->count++] = neighbour;
    } else if (neighbour->accelerated) {
        struct dp_neighbour_key key = key_of(neighbour);
        neighbour->accelerated = false;
        dp_ebpf_map(BPF_MAP_DELETE_ELEM, ebpf->neighbours, &key, NULL);
        dp_tell_others(worker, offer_again, &key, sizeof key);
    }
}
