/* SHELL's label in TCP timestamps; docs/reference/balance-formats.md defines it. */
#pragma once
#include "balance/connection.h"

/* Labels an application's packet. `visit` may lack a connection. */
void dp_add_label(struct dp_frame *frame, const struct dp_visit *visit);

/* Gives a client's packet the echo that the application expects. */
void dp_remove_label(struct dp_frame *packet, struct dp_connection *connection);
