/* An SRH's TLVs, and the HMAC among them: RFC 8754 section 2.1. */
#pragma once
#include "core/worker.h"

enum { DP_TLV_PAD1 = 0, DP_TLV_PADN = 4, DP_TLV_HMAC = 5, DP_HMAC_SIZE = 32 };
enum {
    DP_SRH_LINUX_HMAC = 0x08 /* in the SRH's flags */,
    DP_HMAC_REDUCED = 0x8000 /* the D bit */
};

struct dp_hmac_key {
    uint32_t id;
    bool like_linux;
    const uint8_t *secret;
    int secret_size;
    /* libcrypto's: an EVP_MD, HMAC and CRYPTO_memcmp. */
    const void *digest;
    uint8_t *(*hmac)(const void *digest, const void *secret, int secret_size, const uint8_t *text,
                     size_t size, uint8_t *out, unsigned *out_size);
    int (*differ)(const void *a, const void *b, size_t size);
};

struct dp_keyring {
    bool required;
    size_t count;
    const struct dp_hmac_key *keys;
};

/* Fills in the HMAC TLV that ends an SRH. False if libcrypto fails. */
bool dp_hmac_sign(const struct dp_hmac_key *key, const uint8_t source[16], uint8_t *srh);

/* C only. */

bool dp_check_tlvs(struct dp_worker *worker, struct dp_frame *frame,
                   const struct dp_keyring *keyring);

/* For a packet at one of our SIDs, whose SRH is sound or absent. False if the frame is gone. */
DP_INLINE bool dp_is_authentic(struct dp_worker *worker, struct dp_frame *frame,
                               const struct dp_srh *srh, const struct dp_keyring *keyring) {
    bool has_tlvs = srh && srh->length != 2 * (srh->last_entry + 1);
    return dp_likely(!has_tlvs && !keyring->required) || dp_check_tlvs(worker, frame, keyring);
}
