#include "ebpf/ebpf.h"
#include "balance/service.h"
#include "bier/bier.h"

#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

_Static_assert(DP_EBPF_OVERLOAD - DP_EBPF_SENT == DP_MAX_PORTS &&
                   DP_EBPF_BEHAVIOURS - DP_EBPF_RECEIVED == DP_MAX_PORTS &&
                   DP_EBPF_FREE_COUNTERS - DP_EBPF_BEHAVIOURS == DP_MAX_BEHAVIOURS,
               "each port and each behaviour has its counters");

bool dp_ebpf_map(enum bpf_cmd command, int map, const void *key, void *value) {
    union bpf_attr request;
    memset(&request, 0, sizeof request);
    request.map_fd = (uint32_t)map;
    request.key = (uintptr_t)key;
    request.value = (uintptr_t)value;
    return !syscall(SYS_bpf, command, &request, sizeof request);
}

static void after_run(struct dp_worker *worker) {
    struct dp_ebpf_memory *memory = dp_ebpf_of(worker)->memory;
    bool watched = worker->capture || dp_is_tracing(worker);
    if (watched != __atomic_load_n(&memory->watched, __ATOMIC_RELAXED))
        __atomic_store_n(&memory->watched, watched, __ATOMIC_RELAXED);
    dp_ebpf_publish_neighbours(worker);
}

void dp_ebpf_start(struct dp_worker *worker, struct dp_ebpf *ebpf) {
    ebpf->hooks = (struct dp_accelerator){dp_ebpf_receive, dp_ebpf_on_neighbour, after_run};
    ebpf->memory->worker_count = worker->worker_count;
    worker->accelerator = &ebpf->hooks;
    for (size_t i = 0; i < worker->neighbours->used; i++)
        dp_ebpf_on_neighbour(worker, &worker->neighbours->entries[i]);
}

void dp_ebpf_stop(struct dp_worker *worker) {
    dp_timer_stop(&worker->timers, &dp_ebpf_of(worker)->backlogs[worker->index].timer);
    worker->accelerator = NULL;
}

bool dp_ebpf_share_flows(struct dp_flows *flows, int map) {
    size_t size = flows->bucket_count * sizeof *flows->buckets;
    void *shared = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, map, 0);
    if (shared == MAP_FAILED)
        return false;
    if (flows->count)
        memcpy(shared, flows->buckets, size);
    dp_free_pages(flows->buckets, size);
    flows->buckets = shared;
    return true;
}

void dp_ebpf_write_cells(const struct dp_service *service, uint16_t *cells) {
    for (size_t bucket = 0; bucket < service->buckets; bucket++) {
        for (size_t label = 0; label < service->sure_width; label++) {
            const uint16_t *cell =
                service->history + (bucket * service->columns + label) * service->depth;
            *cells++ = dp_only_server(service, cell) ? *cell : DP_NO_SERVER;
        }
    }
}

void dp_ebpf_follow_ports(struct dp_worker *worker) {
    struct dp_ebpf_memory *memory = dp_ebpf_of(worker)->memory;
    const struct dp_tables *tables = worker->tables;
    uint32_t bier = 0;
    for (size_t i = 0; i < tables->ethertype_count; i++)
        if (tables->ethertypes[i].ethertype == DP_ETHERTYPE_BIER)
            bier = tables->ethertypes[i].action;
    memory->bier = bier;
    memory->path_key = tables->path_key;
    for (size_t i = 0; i < worker->port_count; i++) {
        const struct dp_port *port = &worker->ports[i];
        struct dp_ebpf_port *row = &memory->ports[i];
        bool is_there = port->open && port->up && row->ifindex;
        if (is_there && !row->mtu && port->plain_mtu) /* what it had received may be gone */
            dp_ebpf_forget_waiting(memory);
        row->external = port->external;
        row->guesses_gso_size = port->guesses_gso_size;
        row->offloads = port->offloads;
        row->table = port->table;
        memcpy(row->mac, port->mac, sizeof row->mac);
        __atomic_store_n(&row->mtu, is_there ? port->plain_mtu : 0, __ATOMIC_RELEASE);
        __atomic_store_n(&row->receives, is_there && !port->hooks.ingress && !port->hooks.divert,
                         __ATOMIC_RELEASE);
    }
}

/* What all CPUs have counted there since the last call. */
static struct dp_traffic news(struct dp_ebpf *ebpf, size_t place) {
    struct dp_traffic total = {0}, before = ebpf->targets[place].added;
    for (size_t cpu = 0; cpu < ebpf->cpu_count; cpu++) {
        total.packets += __atomic_load_n(&ebpf->cpus[cpu].counts[place].packets, __ATOMIC_ACQUIRE);
        total.bytes += __atomic_load_n(&ebpf->cpus[cpu].counts[place].bytes, __ATOMIC_RELAXED);
    }
    ebpf->targets[place].added = total;
    return (struct dp_traffic){total.packets - before.packets, total.bytes - before.bytes};
}

static uint64_t add(struct dp_traffic some, uint64_t *packets, uint64_t *bytes) {
    *packets += some.packets;
    *bytes += some.bytes;
    return some.packets;
}

static void count_frames(struct dp_worker *worker, struct dp_ebpf *ebpf) {
    struct dp_port *ports = worker->ports;
    for (size_t i = 0; i < worker->port_count; i++)
        ebpf->in_flight -= add(news(ebpf, DP_EBPF_SENT + i), &ports[i].sent, &ports[i].sent_bytes);
    for (size_t place = DP_EBPF_OVERLOAD; place <= DP_EBPF_NO_BUFFER; place++) {
        uint64_t dropped = news(ebpf, place).packets;
        if (dropped)
            dp_count_drops(worker, place == DP_EBPF_OVERLOAD ? "overload" : "no_buffer", dropped);
        ebpf->in_flight -= dropped;
    }
    uint64_t copies = news(ebpf, DP_EBPF_COPIED).packets, received = 0;
    for (size_t i = 0; i < worker->port_count; i++)
        received +=
            add(news(ebpf, DP_EBPF_RECEIVED + i), &ports[i].received, &ports[i].received_bytes);
    worker->made += copies;
    ebpf->forwarded += received;
    ebpf->in_flight += received + copies;
}

void dp_ebpf_count(struct dp_worker *worker) {
    struct dp_ebpf *ebpf = dp_ebpf_of(worker);
    count_frames(worker, ebpf);
    for (size_t i = 0; i < worker->behaviour_count; i++)
        worker->behaviours[i].packets += news(ebpf, DP_EBPF_BEHAVIOURS + i).packets;
    for (size_t place = DP_EBPF_FREE_COUNTERS; place < ebpf->counter_end; place++) {
        const struct dp_ebpf_target *target = &ebpf->targets[place];
        struct dp_traffic *sum = target->server ? target->server : &worker->traffic[target->route];
        add(news(ebpf, place), &sum->packets, &sum->bytes);
    }
}
