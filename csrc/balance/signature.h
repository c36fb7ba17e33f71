/* The TLV with which balancers and agents that share a secret sign their messages. */
#pragma once
#include "balance/message.h"

enum { DP_TLV_SIGNATURE = 253 };

struct DP_WIRE dp_signature {
    uint8_t type, length;
    uint8_t covers_ports, reserved[5];
    uint8_t hmac[16];
};

/* Fills in the TLV that ends the SRH. `destination` is the packet's final one. */
void dp_sign(const struct dp_hmac_key *key, struct dp_srh *srh, const struct dp_frame *packet,
             const union dp_address *destination);

bool dp_is_signed(const struct dp_hmac_key *key, const struct dp_message *message);
