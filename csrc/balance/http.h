/* Reads the answer to an HTTP health check as it arrives, and keeps none of it. */
#pragma once
#include "balance/balance.h"

/* Returns DP_NO_FAULT while the answer may yet be a good one. */
enum dp_fault dp_read_http(struct dp_exchange *exchange, const uint8_t *data, size_t size);

/* Whether all of the answer has come. `closed` says that the server has sent its FIN. */
bool dp_http_is_whole(const struct dp_exchange *exchange, bool closed);
