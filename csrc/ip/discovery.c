/* Neighbour solicitations and advertisements, RFC 4861. */
#include "core/behaviour.h"
#include "ip/presence.h"

enum { ON_LINK_HOP_LIMIT = 255, OPTION_SOURCE_MAC = 1, OPTION_TARGET_MAC = 2 };
enum { FLAG_ROUTER = 0x80, FLAG_SOLICITED = 0x40, FLAG_OVERRIDE = 0x20 };

struct DP_WIRE message {
    uint8_t type, code;
    uint16_t checksum;
    uint8_t flags, reserved[3];
    union dp_address target;
};

struct DP_WIRE option {
    uint8_t type, length, mac[6];
};

static const union dp_address all_nodes = {.bytes = {0xff, 0x02, [15] = 1}};

static struct dp_frame *make_message(struct dp_worker *worker, const struct dp_frame *cause,
                                     const struct dp_port *port, struct message message,
                                     const union dp_address *source,
                                     const union dp_address *destination) {
    struct dp_frame *frame = dp_make_ours(worker, cause, sizeof message + sizeof(struct option));
    if (!frame)
        return NULL;
    struct option option = {.type = message.type == DP_ICMPV6_SOLICITATION ? OPTION_SOURCE_MAC
                                                                           : OPTION_TARGET_MAC,
                            .length = 1};
    memcpy(option.mac, port->mac, sizeof option.mac);
    memcpy(frame->data, &message, sizeof message);
    memcpy(frame->data + sizeof message, &option, sizeof option);
    dp_icmp_wrap(worker, frame, source, destination, ON_LINK_HOP_LIMIT);
    return frame;
}

/* An address of the port itself: on the neighbour's subnet, or else the link-local one. */
static const union dp_address *asking_address(const struct dp_worker *worker,
                                              const struct dp_neighbour *neighbour) {
    static const union dp_address link_local = {.bytes = {0xfe, 0x80}};
    bool on_link = dp_is_on_link(neighbour->port, &neighbour->address);
    return dp_address_for(worker, neighbour->port, neighbour->port->table,
                          on_link ? &neighbour->address : &link_local);
}

void dp_discovery_ask(struct dp_worker *worker, const struct dp_neighbour *neighbour) {
    const union dp_address *target = &neighbour->address;
    bool directly = neighbour->state == DP_NEIGHBOUR_PROBE;
    union dp_address group = {.bytes = {0xff, 0x02, [11] = 1, 0xff, target->bytes[13],
                                        target->bytes[14], target->bytes[15]}};
    struct message message = {.type = DP_ICMPV6_SOLICITATION, .target = *target};
    struct dp_frame *frame =
        make_message(worker, NULL, neighbour->port, message, asking_address(worker, neighbour),
                     directly ? target : &group);
    if (frame && directly)
        dp_send_on(worker, frame, neighbour->port, neighbour->header.destination);
    else if (frame)
        dp_send_to_group(worker, frame, neighbour->port);
}

/* Section 7.1. `mac` gets the link-layer address option, or stays NULL. */
static bool is_valid(const struct dp_frame *frame, const struct message *message,
                     const uint8_t **mac) {
    const struct dp_ipv6 *ip = dp_ipv6(frame);
    if (!message || message->code || ip->hop_limit != ON_LINK_HOP_LIMIT ||
        frame->flags & (DP_HOP_COUNTED | DP_UNWRAPPED) || !dp_is_unicast(&message->target) ||
        dp_is_mapped(&message->target) || dp_is_mapped(&ip->source) || dp_is_multicast(&ip->source))
        return false;
    bool solicitation = message->type == DP_ICMPV6_SOLICITATION;
    const uint8_t *next = (const void *)(message + 1), *end = frame->data + frame->length;
    while (next < end) {
        const struct option *option = (const void *)next;
        if (end - next < 8 || !option->length || end - next < option->length * 8)
            return false;
        if (option->type == (solicitation ? OPTION_SOURCE_MAC : OPTION_TARGET_MAC))
            *mac = option->mac;
        next += option->length * 8;
    }
    if (*mac && (*mac)[0] & 1)
        return false;
    if (solicitation)
        return dp_is_unicast(&ip->source) || (!*mac && dp_is_multicast(&ip->destination));
    return !(dp_is_multicast(&ip->destination) && message->flags & FLAG_SOLICITED);
}

/* Section 7.2.4. */
static void advertise(struct dp_worker *worker, const struct dp_frame *frame, struct dp_port *port,
                      const union dp_address *target, const uint8_t *mac) {
    const union dp_address *asker = &dp_ipv6(frame)->source;
    bool solicited = dp_is_unicast(asker);              /* not so in duplicate address detection */
    bool anycast = dp_is_anycast(worker, port, target); /* section 7.2.7 */
    struct message message = {.type = DP_ICMPV6_ADVERTISEMENT,
                              .flags = FLAG_ROUTER | (anycast ? 0 : FLAG_OVERRIDE) |
                                       (solicited ? FLAG_SOLICITED : 0),
                              .target = *target};
    struct dp_frame *reply =
        make_message(worker, frame, port, message, anycast ? dp_link_local_of(port) : target,
                     solicited ? asker : &all_nodes);
    if (!reply)
        return;
    DP_TRACE(worker, frame, "advertising %s", DP_ADDRESS_TEXT(target));
    if (!solicited)
        dp_send_to_group(worker, reply, port);
    else if (mac)
        dp_send_on(worker, reply, port, mac);
    else
        dp_send_to_address(worker, reply, port, asker);
}

/* Section 7.2.6. */
void dp_discovery_announce(struct dp_worker *worker, struct dp_port *port,
                           const union dp_address *address) {
    struct message message = {
        .type = DP_ICMPV6_ADVERTISEMENT, .flags = FLAG_ROUTER | FLAG_OVERRIDE, .target = *address};
    struct dp_frame *frame = make_message(worker, NULL, port, message, address, &all_nodes);
    if (frame)
        dp_send_to_group(worker, frame, port);
}

void dp_discovery_receive(struct dp_worker *worker, struct dp_frame *frame) {
    const struct message *message = dp_transport(frame, sizeof *message);
    struct dp_port *port = &worker->ports[frame->port];
    const uint8_t *mac = NULL;
    if (!is_valid(frame, message, &mac)) {
        dp_drop(worker, frame, "bad_neighbour_discovery");
        return;
    }
    if (message->type == DP_ICMPV6_ADVERTISEMENT) {
        DP_TRACE(worker, frame, "advertisement of %s", DP_ADDRESS_TEXT(&message->target));
        dp_neighbour_learn(worker, port, &message->target, mac,
                           (message->flags & FLAG_SOLICITED ? DP_CONFIRMS : 0) |
                               (message->flags & FLAG_OVERRIDE ? DP_OVERRIDES : 0));
    } else if (dp_answers_for(worker, port, &message->target)) {
        dp_neighbour_learn(worker, port, &dp_ipv6(frame)->source, mac, DP_CREATES | DP_OVERRIDES);
        advertise(worker, frame, port, &message->target, mac);
    } else if (!dp_port_has(port, &message->target)) { /* or else Linux answers */
        dp_drop(worker, frame, "asks_for_another");
        return;
    }
    dp_consume(worker, frame);
}
