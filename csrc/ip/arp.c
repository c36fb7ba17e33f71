/* RFC 826. */
#include "core/behaviour.h"
#include "ip/presence.h"

enum { HARDWARE_ETHERNET = 1, REQUEST = 1, REPLY = 2 };

struct DP_WIRE party {
    uint8_t mac[6];
    uint32_t address;
};

struct DP_WIRE arp {
    uint16_t hardware, protocol;
    uint8_t hardware_size, protocol_size;
    uint16_t operation;
    struct party sender, target;
};

static const struct arp ethernet_ipv4 = {.hardware_size = 6, .protocol_size = 4};
static const uint8_t broadcast[6] = {0xff, 0xff, 0xff, 0xff, 0xff, 0xff};

static void send_arp(struct dp_worker *worker, const struct dp_frame *cause, struct dp_port *port,
                     uint32_t own, struct party target, const uint8_t *mac) {
    struct dp_frame *frame = dp_make_ours(worker, cause, sizeof(struct arp));
    if (!frame)
        return;
    struct arp *arp = memcpy(frame->data, &ethernet_ipv4, sizeof *arp);
    arp->hardware = htobe16(HARDWARE_ETHERNET);
    arp->protocol = htobe16(DP_ETHERTYPE_IPV4);
    arp->operation = htobe16(cause ? REPLY : REQUEST);
    memcpy(arp->sender.mac, port->mac, sizeof port->mac);
    arp->sender.address = own;
    arp->target = target;
    frame->ethertype = DP_ETHERTYPE_ARP;
    dp_send_on(worker, frame, port, mac);
}

void dp_arp_ask(struct dp_worker *worker, const struct dp_neighbour *neighbour) {
    const union dp_address *own =
        dp_address_for(worker, neighbour->port, neighbour->port->table, &neighbour->address);
    send_arp(worker, NULL, neighbour->port, own ? own->quads[3] : 0,
             (struct party){.address = neighbour->address.quads[3]},
             neighbour->state == DP_NEIGHBOUR_PROBE ? neighbour->header.destination : broadcast);
}

/* RFC 5227 section 2.3. */
void dp_arp_announce(struct dp_worker *worker, struct dp_port *port,
                     const union dp_address *address) {
    uint32_t own = address->quads[3];
    send_arp(worker, NULL, port, own, (struct party){.address = own}, broadcast);
}

static bool is_valid(const struct dp_frame *frame, const struct arp *arp) {
    return frame->length >= sizeof *arp && be16toh(arp->hardware) == HARDWARE_ETHERNET &&
           be16toh(arp->protocol) == DP_ETHERTYPE_IPV4 &&
           arp->hardware_size == ethernet_ipv4.hardware_size &&
           arp->protocol_size == ethernet_ipv4.protocol_size && !(arp->sender.mac[0] & 1) &&
           (be16toh(arp->operation) == REQUEST || be16toh(arp->operation) == REPLY);
}

static void receive(struct dp_worker *worker, struct dp_frame *frame, const void *unused) {
    (void)unused;
    const struct arp *arp = (void *)frame->data;
    if (!is_valid(frame, arp)) {
        dp_drop(worker, frame, "bad_arp");
        return;
    }
    struct dp_port *port = &worker->ports[frame->port];
    union dp_address sender = dp_mapped(arp->sender.address),
                     target = dp_mapped(arp->target.address);
    bool answers = dp_answers_for(worker, port, &target);
    bool ours = answers || dp_port_has(port, &target);
    /* An announcement asks nothing. Two balancers that share a VIP must not answer each other's. */
    bool announcement = dp_same(&sender, &target);
    bool request = be16toh(arp->operation) == REQUEST && !announcement;
    DP_TRACE(worker, frame, "%s from %s for %s",
             announcement ? "announcement"
             : request    ? "request"
                          : "reply",
             DP_ADDRESS_TEXT(&sender), DP_ADDRESS_TEXT(&target));
    dp_neighbour_learn(worker, port, &sender, arp->sender.mac,
                       DP_OVERRIDES | (!ours || announcement ? 0
                                       : request             ? DP_CREATES
                                                             : DP_CONFIRMS));
    if (request && !ours) {
        dp_drop(worker, frame, "asks_for_another");
        return;
    }
    if (request && answers)
        send_arp(worker, frame, port, arp->target.address, arp->sender, arp->sender.mac);
    dp_consume(worker, frame);
}
DP_BEHAVIOUR(dp_ip_arp, receive)
