/* When probes leave, and how much an unanswered one says about its server. */
#pragma once
#include "balance/service.h"

/* The weight of an unanswered probe when the router has lost nothing. No weight is 0, so that a
 * dead server is found under any overload. */
enum { DP_WHOLE_MISS = 60, DP_LEAST_MISS = DP_WHOLE_MISS / 10 };

/* Connections wait for the first verdicts. */
DP_INLINE uint64_t dp_probe_interval(const struct dp_service *service) {
    return service->unsure && service->probing.interval > DP_SECOND ? DP_SECOND
                                                                    : service->probing.interval;
}

/* `former` may be NULL. */
void dp_probing_start(struct dp_worker *worker, struct dp_service *service,
                      const struct dp_service *former);
void dp_probing_stop(struct dp_worker *worker, struct dp_service *service);

/* Judges the server's last probe, with at most that weight, and sends the next. */
void dp_check(struct dp_worker *worker, struct dp_service *service, struct dp_server *server,
              uint8_t weight);

/* Notes what a server has made of its probe. */
void dp_probe_ended(struct dp_worker *worker, struct dp_service *service, struct dp_server *server,
                    enum dp_fault fault);

/* A flow from the probes' address to that port of the VIP, by which its server is known. */
struct dp_tuple dp_probe_tuple(const struct dp_service *service, const struct dp_server *server,
                               uint16_t port);
void dp_send_probe(struct dp_worker *worker, const struct dp_service *service,
                   const struct dp_server *server);
/* Gives up on an HTTP check that has not ended. */
void dp_end_probe(struct dp_worker *worker, const struct dp_service *service,
                  struct dp_server *server);
void dp_take_answer(struct dp_worker *worker, struct dp_frame *frame, const void *unused);
