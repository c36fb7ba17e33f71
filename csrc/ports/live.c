#include "ports/live.h"
#include "ports/driver.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

struct dp_threads {
    size_t count;
    int wakes[DP_MAX_WORKERS]; /* eventfds */
    bool pausing, stopping;
    pthread_barrier_t barrier;
    uint64_t left, longest_pause;
};

/* A socket reports an error once, when its interface goes down; a deleted TAP does so for ever. */
static void clear_error(struct dp_driver *driver) {
    int error;
    if (getsockopt(driver->fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error}) &&
        errno == ENOTSOCK)
        driver->fd = -1;
}

static void serve(struct dp_worker *worker, struct dp_port *port) {
    const struct dp_driver *driver = port->driver;
    struct dp_frame *frames[DP_BATCH + DP_MAX_PIECES];
    dp_receive_all(worker, port, frames, driver->receive(worker, port, frames));
}

/* After a stall each timer fires once, and now. Rounds that were made up for would take their
 * unread answers for silence. */
static uint64_t catch_up(struct dp_worker *worker) {
    worker->now = dp_clock();
    return dp_advance(worker, worker->now);
}

static void wake(struct dp_threads *threads, uint32_t workers) {
    for (; workers; workers &= workers - 1)
        eventfd_write(threads->wakes[__builtin_ctz(workers)], 1);
}

void dp_live_run(struct dp_worker *worker, struct dp_threads *threads, const int *fds,
                 size_t fd_count, uint64_t until) {
    size_t ports = worker->port_count;
    struct pollfd polls[ports + 1 + fd_count], *own = polls + ports;
    *own = (struct pollfd){.fd = threads->wakes[worker->index], .events = POLLIN};
    for (size_t i = 0; i < fd_count; i++)
        own[1 + i] = (struct pollfd){.fd = fds[i], .events = POLLIN};

    if (!worker->index && threads->left && dp_clock() - threads->left > threads->longest_pause)
        threads->longest_pause = dp_clock() - threads->left;
    for (bool wanted = false; !wanted;) {
        bool more = dp_collect(worker);
        uint64_t deadline = catch_up(worker), now = worker->now;
        wake(threads, worker->posted);
        worker->posted = 0;
        deadline = more || worker->calling ? now : deadline < until ? deadline : until;
        uint64_t wait = deadline > now ? deadline - now : 0;
        struct timespec timeout = {(time_t)(wait / DP_SECOND), (long)(wait % DP_SECOND)};
        for (size_t i = 0; i < ports; i++) {
            const struct dp_driver *driver = worker->ports[i].driver;
            polls[i] = (struct pollfd){.fd = driver->receive ? driver->fd : -1, .events = POLLIN};
        }
        if (ppoll(polls, ports + 1 + fd_count, deadline == DP_NEVER ? NULL : &timeout, NULL) < 0)
            break;
        catch_up(worker);
        for (size_t i = 0; i < ports; i++) {
            if (polls[i].revents & POLLIN)
                serve(worker, &worker->ports[i]);
            if (polls[i].revents & POLLERR)
                clear_error(worker->ports[i].driver);
        }
        if (own->revents)
            eventfd_read(own->fd, &(eventfd_t){0});
        wanted = worker->now >= until || worker->calling ||
                 __atomic_load_n(&threads->pausing, __ATOMIC_ACQUIRE);
        for (size_t i = 0; i < fd_count; i++)
            wanted |= own[1 + i].revents != 0;
    }
    wake(threads, worker->posted);
    worker->posted = 0;
    if (!worker->index)
        threads->left = dp_clock();
}

uint64_t dp_threads_longest_pause(struct dp_threads *threads) {
    uint64_t longest = threads->longest_pause;
    threads->longest_pause = 0;
    return longest;
}

struct dp_threads *dp_threads_new(size_t count) {
    struct dp_threads *threads = calloc(1, sizeof *threads);
    if (!threads || pthread_barrier_init(&threads->barrier, NULL, (unsigned)count)) {
        free(threads);
        return NULL;
    }
    while (threads->count < count &&
           (threads->wakes[threads->count] = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) >= 0)
        threads->count++;
    if (threads->count == count)
        return threads;
    dp_threads_free(threads);
    return NULL;
}

void dp_threads_free(struct dp_threads *threads) {
    while (threads->count)
        close(threads->wakes[--threads->count]);
    pthread_barrier_destroy(&threads->barrier);
    free(threads);
}

void dp_threads_work(struct dp_worker *worker, struct dp_threads *threads) {
    for (bool stopping = false; !stopping;) {
        dp_live_run(worker, threads, NULL, 0, DP_NEVER);
        if (!__atomic_load_n(&threads->pausing, __ATOMIC_ACQUIRE))
            continue;
        pthread_barrier_wait(&threads->barrier);
        pthread_barrier_wait(&threads->barrier);
        stopping = __atomic_load_n(&threads->stopping, __ATOMIC_RELAXED);
    }
}

void dp_threads_pause(struct dp_threads *threads) {
    __atomic_store_n(&threads->pausing, true, __ATOMIC_RELEASE);
    wake(threads, (uint32_t)((UINT64_C(1) << threads->count) - 2));
    pthread_barrier_wait(&threads->barrier);
}

void dp_threads_resume(struct dp_threads *threads, bool stop) {
    __atomic_store_n(&threads->stopping, stop, __ATOMIC_RELAXED);
    __atomic_store_n(&threads->pausing, false, __ATOMIC_RELEASE);
    pthread_barrier_wait(&threads->barrier);
}
