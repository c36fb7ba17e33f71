#include "ports/live.h"
#include "ports/driver.h"

#include <errno.h>
#include <poll.h>
#include <sys/socket.h>

/* A socket reports an error once, when its interface goes down; a deleted TAP does so for ever. */
static void clear_error(struct dp_driver *driver) {
    int error;
    if (getsockopt(driver->fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error}) &&
        errno == ENOTSOCK)
        driver->fd = -1;
}

static void serve(struct dp_worker *worker, struct dp_port *port, short events) {
    struct dp_driver *driver = port->driver;
    if (events & POLLIN) {
        struct dp_frame *frames[DP_BATCH];
        dp_receive(worker, port, frames, driver->receive(worker, port, frames));
        dp_run(worker);
    }
    if (events & POLLERR)
        clear_error(driver);
}

/* After a stall each timer fires once, and now. Rounds that were made up for would take their
 * unread answers for silence. */
static uint64_t catch_up(struct dp_worker *worker) {
    worker->now = dp_clock();
    return dp_advance(worker, worker->now);
}

void dp_live_run(struct dp_worker *worker, const int *fds, size_t fd_count, uint64_t until) {
    size_t ports = worker->port_count;
    struct pollfd polls[ports + fd_count];
    for (size_t i = 0; i < fd_count; i++)
        polls[ports + i] = (struct pollfd){.fd = fds[i], .events = POLLIN};

    for (bool wanted = false; !wanted;) {
        uint64_t deadline = catch_up(worker), now = worker->now;
        deadline = deadline < until ? deadline : until;
        uint64_t wait = deadline > now ? deadline - now : 0;
        struct timespec timeout = {(time_t)(wait / DP_SECOND), (long)(wait % DP_SECOND)};
        for (size_t i = 0; i < ports; i++) {
            const struct dp_driver *driver = worker->ports[i].driver;
            polls[i] = (struct pollfd){.fd = driver->fd, .events = POLLIN};
        }
        if (ppoll(polls, ports + fd_count, deadline == DP_NEVER ? NULL : &timeout, NULL) < 0)
            return;
        catch_up(worker);
        for (size_t i = 0; i < ports; i++)
            serve(worker, &worker->ports[i], polls[i].revents);
        wanted = worker->now >= until || worker->calling;
        for (size_t i = 0; i < fd_count; i++)
            wanted |= polls[ports + i].revents != 0;
    }
}
