#include "ports/live.h"
#include "ports/driver.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

struct dp_crew {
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

static void wake(struct dp_crew *crew, uint32_t workers) {
    for (; workers; workers &= workers - 1)
        eventfd_write(crew->wakes[__builtin_ctz(workers)], 1);
}

void dp_live_run(struct dp_worker *worker, struct dp_crew *crew, const int *fds, size_t fd_count,
                 uint64_t until) {
    size_t ports = worker->port_count;
    struct pollfd polls[ports + 1 + fd_count], *own = polls + ports;
    *own = (struct pollfd){.fd = crew->wakes[worker->index], .events = POLLIN};
    for (size_t i = 0; i < fd_count; i++)
        own[1 + i] = (struct pollfd){.fd = fds[i], .events = POLLIN};

    if (!worker->index && crew->left && dp_clock() - crew->left > crew->longest_pause)
        crew->longest_pause = dp_clock() - crew->left;
    for (bool wanted = false; !wanted;) {
        bool more = dp_collect(worker);
        uint64_t deadline = catch_up(worker), now = worker->now;
        wake(crew, worker->posted);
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
                 __atomic_load_n(&crew->pausing, __ATOMIC_ACQUIRE);
        for (size_t i = 0; i < fd_count; i++)
            wanted |= own[1 + i].revents != 0;
    }
    wake(crew, worker->posted);
    worker->posted = 0;
    if (!worker->index)
        crew->left = dp_clock();
}

uint64_t dp_crew_longest_pause(struct dp_crew *crew) {
    uint64_t longest = crew->longest_pause;
    crew->longest_pause = 0;
    return longest;
}

struct dp_crew *dp_crew_new(size_t count) {
    struct dp_crew *crew = calloc(1, sizeof *crew);
    if (!crew || pthread_barrier_init(&crew->barrier, NULL, (unsigned)count)) {
        free(crew);
        return NULL;
    }
    while (crew->count < count &&
           (crew->wakes[crew->count] = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) >= 0)
        crew->count++;
    if (crew->count == count)
        return crew;
    dp_crew_free(crew);
    return NULL;
}

void dp_crew_free(struct dp_crew *crew) {
    while (crew->count)
        close(crew->wakes[--crew->count]);
    pthread_barrier_destroy(&crew->barrier);
    free(crew);
}

void dp_crew_work(struct dp_worker *worker, struct dp_crew *crew) {
    for (bool stopping = false; !stopping;) {
        dp_live_run(worker, crew, NULL, 0, DP_NEVER);
        if (!__atomic_load_n(&crew->pausing, __ATOMIC_ACQUIRE))
            continue;
        pthread_barrier_wait(&crew->barrier);
        pthread_barrier_wait(&crew->barrier);
        stopping = __atomic_load_n(&crew->stopping, __ATOMIC_RELAXED);
    }
}

void dp_crew_pause(struct dp_crew *crew) {
    __atomic_store_n(&crew->pausing, true, __ATOMIC_RELEASE);
    wake(crew, (uint32_t)((UINT64_C(1) << crew->count) - 2));
    pthread_barrier_wait(&crew->barrier);
}

void dp_crew_resume(struct dp_crew *crew, bool stop) {
    __atomic_store_n(&crew->stopping, stop, __ATOMIC_RELAXED);
    __atomic_store_n(&crew->pausing, false, __ATOMIC_RELEASE);
    pthread_barrier_wait(&crew->barrier);
}
