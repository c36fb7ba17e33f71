#include "ports/live.h"
#include "ports/driver.h"

#include <errno.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

/* A socket reports an error once, when its interface goes down; a deleted TAP does so for ever. */
static void clear_error(struct dp_driver *driver) {
    int error;
    if (getsockopt(driver->fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error}) &&
        errno == ENOTSOCK)
        driver->fd = -1;
}

static void receive(struct dp_worker *worker, struct dp_port *port, struct dp_driver *driver) {
    struct dp_frame *frames[DP_BATCH + DP_MAX_PIECES];
    size_t count = driver->receive(worker, port, driver, frames);
    if (worker->accelerator && driver == port->driver)
        worker->accelerator->receive(worker, port, frames, count);
    else
        dp_receive_all(worker, port, frames, count);
}

static void serve(struct dp_worker *worker, struct dp_port *port, struct pollfd polled) {
    struct dp_driver *driver = port->driver;
    while (driver && driver->fd != polled.fd)
        driver = driver->side;
    if (!driver || !driver->receive) /* the port has changed while the worker slept */
        return;
    if (polled.revents & POLLIN)
        receive(worker, port, driver);
    if (polled.revents & POLLERR)
        clear_error(driver);
}

void dp_live_pass(struct dp_worker *worker, struct dp_poll *poll) {
    /* After a stall each timer fires once, and now. Rounds that were made up for would take their
     * unread answers for silence. */
    dp_advance(worker, worker->now);
    bool has_worked = false;
    for (size_t i = 0; i < poll->count; i++) {
        has_worked |= poll->fds[i].revents & POLLIN;
        if (poll->fds[i].revents)
            serve(worker, &worker->ports[poll->ports[i]], poll->fds[i]);
    }
    bool more = dp_collect(worker);
    worker->now = dp_clock();
    if (worker->tables->poll && (has_worked || more))
        poll->awake_until = worker->now + worker->tables->poll;
    uint64_t deadline = dp_advance(worker, worker->now);
    poll->deadline = more ? 0 : deadline;
    poll->count = 0;
    for (uint16_t i = 0; i < worker->port_count; i++) {
        for (const struct dp_driver *one = worker->ports[i].driver; one; one = one->side) {
            poll->ports[poll->count] = i;
            poll->fds[poll->count] = (struct pollfd){.fd = one->fd, .events = POLLIN};
            poll->count += one->receive && one->fd >= 0;
        }
    }
}

void dp_live_sleep(struct dp_poll *poll, int wake) {
    struct pollfd *own = &poll->fds[poll->count];
    *own = (struct pollfd){.fd = wake, .events = POLLIN};
    for (bool spins = true; spins;) {
        const uint64_t now = dp_clock(), left = poll->deadline > now ? poll->deadline - now : 0;
        spins = left && now < poll->awake_until;
        const uint64_t wait = spins ? 0 : left;
        struct timespec timeout = {(time_t)(wait / DP_SECOND), (long)(wait % DP_SECOND)};
        const bool has_timeout = spins || poll->deadline != DP_NEVER;
        spins &= !ppoll(poll->fds, poll->count + 1, has_timeout ? &timeout : NULL, NULL);
    }
    if (own->revents)
        eventfd_read(wake, &(eventfd_t){0});
}

void dp_port_detach(struct dp_port *port) {
    port->driver = NULL;
    port->up = false;
    dp_port_changed(port);
}
