#include "balance/signature.h"

enum { MAX_SRH_SIZE = 2048, MAX_DIGEST_SIZE = 64, NEVER_FRAGMENTED = 256 };

static struct dp_signature *signature_of(const struct dp_srh *srh) {
    return (struct dp_signature *)((uint8_t *)srh + dp_extension_size(srh)) - 1;
}

/* The text has only what stays the same when the packet is cut into segments or fragments. */
static bool compute(const struct dp_hmac_key *key, const struct dp_srh *srh,
                    const struct dp_frame *packet, const union dp_address *destination,
                    uint8_t digest[MAX_DIGEST_SIZE]) {
    const struct dp_signature *signature = signature_of(srh);
    const struct dp_tcp *tcp = dp_tcp(packet);
    union dp_address source = dp_source(packet);
    uint8_t text[MAX_SRH_SIZE + 2 * sizeof source + sizeof tcp->ports];
    uint8_t *end = mempcpy(text, &srh->length, (size_t)(signature->hmac - &srh->length));
    end = mempcpy(mempcpy(end, &source, sizeof source), destination, sizeof *destination);
    if (signature->covers_ports && tcp)
        end = mempcpy(end, &tcp->ports, sizeof tcp->ports);
    return key->hmac(key->digest, key->secret, key->secret_size, text, (size_t)(end - text), digest,
                     NULL);
}

void dp_sign(const struct dp_hmac_key *key, struct dp_srh *srh, const struct dp_frame *packet,
             const union dp_address *destination) {
    struct dp_signature *signature = signature_of(srh);
    bool stays_whole = packet->length <= NEVER_FRAGMENTED || dp_is_ipv6(packet) ||
                       dp_ipv4(packet)->fragment & htobe16(DP_DONT_FRAGMENT);
    *signature = (struct dp_signature){DP_TLV_SIGNATURE, sizeof *signature - 2,
                                       .covers_ports = stays_whole && dp_tcp(packet)};
    uint8_t digest[MAX_DIGEST_SIZE];
    if (compute(key, srh, packet, destination, digest))
        memcpy(signature->hmac, digest, sizeof signature->hmac);
}

bool dp_is_signed(const struct dp_hmac_key *key, const struct dp_message *message) {
    const struct dp_srh *srh = message->srh;
    uint8_t digest[MAX_DIGEST_SIZE];
    if (!srh ||
        dp_extension_size(srh) < dp_srh_size(srh->last_entry + 1u) + sizeof(struct dp_signature))
        return false;
    const struct dp_signature *signature = signature_of(srh);
    return signature->type == DP_TLV_SIGNATURE &&
           compute(key, srh, &message->packet, &message->destination, digest) &&
           !key->differ(digest, signature->hmac, sizeof signature->hmac);
}
