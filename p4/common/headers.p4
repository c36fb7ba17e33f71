typedef bit<48> mac_t;
typedef bit<128> address_t;
// Both are as wide as the narrowest key that SDNet takes.
typedef bit<12> wire_t; // a port, in the target's own numbers
typedef bit<12> id_t;   // of a segment, from 1

#define HOST 0

#define ETHERTYPE_IPV6 0x86dd
#define PROTOCOL_HOP_BY_HOP 0
#define PROTOCOL_TCP 6
#define PROTOCOL_ROUTING 43
#define PROTOCOL_FRAGMENT 44
#define PROTOCOL_AUTHENTICATION 51
#define PROTOCOL_ICMPV6 58
#define PROTOCOL_OPTIONS 60
#define ROUTING_SRH 4

header ethernet_h {
    mac_t destination;
    mac_t source;
    bit<16> ethertype;
}

header ipv6_h {
    bit<4> version;
    bit<8> traffic_class;
    bit<20> flow_label;
    bit<16> payload_length;
    bit<8> next_header;
    bit<8> hop_limit;
    address_t source;
    address_t destination;
}

// RFC 8754 section 2, up to the segments.
header srh_h {
    bit<8> next_header;
    bit<8> extension_length;
    bit<8> routing_type;
    bit<8> segments_left;
    bit<8> last_entry;
    bit<8> flags;
    bit<16> tag;
}

header segment_h {
    address_t address;
}
