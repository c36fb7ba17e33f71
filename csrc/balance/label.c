#include "balance/label.h"

/* The client's echo is a labelled timestamp from shortly before `now`. With any other width of the
 * label it would seem to be days old. */
static void infer_label(struct dp_connection *connection, uint32_t now) {
    uint32_t echo = connection->clock, least = UINT32_MAX;
    for (unsigned bits = 0; bits <= DP_LABEL_BITS; bits++) {
        uint32_t label = echo & ((1u << bits) - 1), age = ((now << bits) - (echo - label)) >> bits;
        if (age < least) {
            least = age;
            connection->label_bits = bits & DP_LABEL_BITS;
            connection->label = label & 7;
        }
    }
    connection->flags &= ~(DP_LABEL_UNKNOWN | DP_HAS_ECHO);
}

/* The client would echo a wrong label, and so reach a server that resets it. Without a timestamp it
 * echoes the last one that it got, which tells the agent the label. */
static void erase(struct dp_frame *frame, struct dp_timestamps *stamps) {
    const uint32_t nothing = DP_OPTION_NOTHING * 0x01010101u;
    dp_tcp_rewrite(frame, stamps, nothing);
    dp_tcp_rewrite(frame, &stamps->value, nothing);
    dp_tcp_rewrite(frame, &stamps->echo, nothing);
}

void dp_add_label(struct dp_frame *frame, const struct dp_visit *visit) {
    struct dp_connection *connection = visit->connection;
    bool known = connection && !(connection->flags & DP_LABEL_UNKNOWN);
    if (known ? !connection->label_bits : visit->tally->never_labelled)
        return;
    struct dp_timestamps *stamps = dp_timestamps(frame);
    if (!stamps)
        return;
    if (!known && !(connection && connection->flags & DP_HAS_ECHO)) {
        erase(frame, stamps);
        return;
    }
    if (!known)
        infer_label(connection, be32toh(stamps->value));
    connection->clock = be32toh(stamps->value);
    dp_tcp_rewrite(frame, &stamps->value,
                   connection->clock << connection->label_bits | connection->label);
}

/* The label has pushed a timestamp's top bits out. The latest timestamp still has them. */
void dp_remove_label(struct dp_frame *packet, struct dp_connection *connection) {
    bool unknown = connection->flags & DP_LABEL_UNKNOWN;
    unsigned bits = connection->label_bits;
    if (!unknown && !(bits && connection->flags & DP_ANSWERED))
        return;
    struct dp_timestamps *stamps = dp_tcp(packet)->flags & DP_ACK ? dp_timestamps(packet) : NULL;
    if (stamps && unknown) {
        connection->clock = be32toh(stamps->echo);
        connection->flags |= DP_HAS_ECHO;
    } else if (stamps) {
        int32_t lead = (int32_t)(be32toh(stamps->echo) - (connection->clock << bits)) >> bits;
        dp_tcp_rewrite(packet, &stamps->echo, connection->clock + (uint32_t)lead);
    }
}
