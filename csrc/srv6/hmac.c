#include "srv6/hmac.h"
#include "srv6/insert.h"

enum { MAX_SRH_SIZE = 2048, MAX_DIGEST_SIZE = 64 };

struct DP_WIRE tlv {
    uint8_t type, length;
};

struct DP_WIRE hmac_tlv {
    struct tlv head;
    uint16_t flags;
    uint32_t key_id;
    uint8_t hmac[DP_HMAC_SIZE];
};

/* Section 2.1.2.1. Linux follows an earlier draft, whose text lacks the TLV's flags. */
static bool compute(const struct dp_hmac_key *key, const void *source, const struct dp_srh *srh,
                    const struct hmac_tlv *tlv, uint8_t out[MAX_DIGEST_SIZE]) {
    uint8_t text[sizeof(union dp_address) + MAX_SRH_SIZE];
    uint8_t *end = mempcpy(text, source, sizeof(union dp_address));
    *end++ = srh->last_entry;
    *end++ = srh->flags;
    if (!key->like_linux || !(srh->flags & DP_SRH_LINUX_HMAC))
        end = mempcpy(end, &tlv->flags, sizeof tlv->flags);
    end = mempcpy(end, &tlv->key_id, sizeof tlv->key_id);
    end = mempcpy(end, srh->segments, (srh->last_entry + 1u) * sizeof *srh->segments);
    memset(out, 0, DP_HMAC_SIZE); /* pads a shorter digest */
    return key->hmac(key->digest, key->secret, key->secret_size, text, (size_t)(end - text), out,
                     NULL);
}

bool dp_hmac_sign(const struct dp_hmac_key *key, const uint8_t source[16], uint8_t *srh) {
    struct hmac_tlv *tlv = (struct hmac_tlv *)(srh + dp_extension_size(srh)) - 1;
    uint8_t digest[MAX_DIGEST_SIZE];
    bool done = compute(key, source, (const void *)srh, tlv, digest);
    memcpy(tlv->hmac, digest, sizeof tlv->hmac);
    return done;
}

/* Whether `address` is `container` less some of its first compressed SIDs (RFC 9800). */
static bool is_shifted(const union dp_address *address, const union dp_address *container) {
    const size_t size = sizeof *address;
    for (size_t block = 1; block < size && !memcmp(address, container, block); block++) {
        for (size_t gone = 1; block + gone < size; gone++) {
            uint8_t rest[sizeof *address] = {0};
            memcpy(rest, container->bytes + block + gone, size - block - gone);
            if (!memcmp(address->bytes + block, rest, size - block))
                return true;
        }
    }
    return false;
}

/* The destination is not in the text, so it must be a segment that is. */
static bool is_at_its_segment(const struct dp_ipv6 *ip, const struct dp_srh *srh,
                              const struct hmac_tlv *tlv) {
    if (srh->segments_left > srh->last_entry)
        return be16toh(tlv->flags) & DP_HMAC_REDUCED;
    const union dp_address *segment = &srh->segments[srh->segments_left];
    return dp_same(&ip->destination, segment) || is_shifted(&ip->destination, segment);
}

static bool verifies(const struct dp_frame *frame, const struct hmac_tlv *tlv,
                     const struct dp_keyring *keyring) {
    const struct dp_ipv6 *ip = dp_ipv6(frame);
    const struct dp_srh *srh = dp_routing(frame);
    if (tlv->head.length != sizeof *tlv - sizeof tlv->head)
        return false;
    for (const struct dp_hmac_key *key = keyring->keys; key < keyring->keys + keyring->count;
         key++) {
        uint8_t digest[MAX_DIGEST_SIZE];
        if (key->id == be32toh(tlv->key_id))
            return (key->like_linux || is_at_its_segment(ip, srh, tlv)) &&
                   compute(key, &ip->source, srh, tlv, digest) &&
                   !key->differ(digest, tlv->hmac, sizeof tlv->hmac);
    }
    return false;
}

/* False if a TLV overruns the header. `hmac` gets the first of that type. */
static bool walk(const struct dp_srh *srh, const struct hmac_tlv **hmac) {
    const uint8_t *next = (const uint8_t *)srh + dp_srh_size(srh->last_entry + 1u);
    const uint8_t *end = (const uint8_t *)srh + dp_extension_size(srh);
    while (next < end) {
        const struct tlv *tlv = (const void *)next;
        if (*next == DP_TLV_PAD1) {
            next++;
            continue;
        }
        size_t room = (size_t)(end - next);
        if (room < sizeof *tlv || room < sizeof *tlv + tlv->length)
            return false;
        if (tlv->type == DP_TLV_HMAC && !*hmac)
            *hmac = (const void *)tlv;
        next += sizeof *tlv + tlv->length;
    }
    return true;
}

bool dp_check_tlvs(struct dp_worker *worker, struct dp_frame *frame,
                   const struct dp_keyring *keyring) {
    const struct dp_srh *srh = dp_routing(frame);
    const struct hmac_tlv *hmac = NULL;
    if (srh && srh->type == DP_ROUTING_SRH && !walk(srh, &hmac))
        dp_reject(worker, frame, DP_BAD_FIELD, frame->routing + offsetof(struct dp_srh, length),
                  "bad_tlv");
    else if (!hmac && keyring->required)
        dp_drop(worker, frame, "hmac_missing");
    else if (hmac && keyring->count && !verifies(frame, hmac, keyring))
        dp_reject(worker, frame, DP_BAD_FIELD, (uint32_t)((const uint8_t *)hmac - frame->data),
                  "hmac_wrong");
    else
        return true;
    return false;
}
