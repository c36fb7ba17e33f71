#include "balance/load.h"
#include "balance/segment.h"

#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

/* Not mapped, because a writer may cut the file short. It is empty while `echo 3 > FILE` runs. */
void dp_read_counter(struct dp_signal *signal) {
    char text[32] = {0}, *end;
    if (pread(signal->fd, text, sizeof text - 1, 0) <= 0)
        return;
    long long value = strtoll(text, &end, 10);
    if (end != text)
        signal->value = value < 0 ? 0 : value > UINT32_MAX ? UINT32_MAX : (uint32_t)value;
}

static bool listens_to(const struct inet_diag_msg *listener, const union dp_address *vip) {
    union dp_address bound = dp_mapped(listener->id.idiag_src[0]), any = dp_mapped(0);
    if (listener->idiag_family == AF_INET6)
        memcpy(&bound, listener->id.idiag_src, sizeof bound);
    return dp_same(&bound, vip) || dp_same(&bound, &(union dp_address){0}) ||
           (dp_is_mapped(vip) && dp_same(&bound, &any));
}

/* The kernel answers within the calls, so nothing is waited for. */
static bool add_queues(const struct dp_signal *signal, uint8_t family, uint32_t *sum) {
    struct {
        struct nlmsghdr header;
        struct inet_diag_req_v2 body;
    } request = {{.nlmsg_len = sizeof request,
                  .nlmsg_type = SOCK_DIAG_BY_FAMILY,
                  .nlmsg_flags = NLM_F_REQUEST | NLM_F_DUMP},
                 {.sdiag_family = family,
                  .sdiag_protocol = IPPROTO_TCP,
                  .idiag_states = 1 << TCP_LISTEN,
                  .id.idiag_sport = signal->ports ? 0 : htobe16(signal->port)}};
    _Alignas(struct nlmsghdr) char reply[32768];
    if (send(signal->fd, &request, sizeof request, MSG_DONTWAIT) < 0)
        return false;
    for (ssize_t size; (size = recv(signal->fd, reply, sizeof reply, MSG_DONTWAIT)) > 0;) {
        for (struct nlmsghdr *part = (void *)reply; NLMSG_OK(part, size);
             part = NLMSG_NEXT(part, size)) {
            const struct inet_diag_msg *listener = NLMSG_DATA(part);
            if (part->nlmsg_type != SOCK_DIAG_BY_FAMILY)
                return part->nlmsg_type == NLMSG_DONE;
            if (listens_to(listener, (const void *)signal->vip) &&
                dp_is_among(be16toh(listener->id.idiag_sport), signal->port, signal->ports))
                *sum += listener->idiag_rqueue;
        }
    }
    return false;
}

void dp_read_accept_queue(struct dp_signal *signal) {
    uint32_t sum = 0;
    if (add_queues(signal, AF_INET6, &sum) &&
        (!dp_is_mapped((const void *)signal->vip) || add_queues(signal, AF_INET, &sum)))
        signal->value = sum;
}

void dp_read_scoreboard(struct dp_signal *signal) {
    enum { READING = 3, FINISHING_GRACEFULLY = 9 }; /* those between have a connection too */
    uint32_t busy = 0;
    for (size_t i = 0; i < signal->count; i++) {
        uint8_t status = signal->statuses[i * signal->stride];
        busy += status >= READING && status <= FINISHING_GRACEFULLY;
    }
    signal->value = busy;
}
