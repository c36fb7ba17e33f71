// A program goes on in other_ethertype, after_ipv6 and after_srh. No state rejects: on the board
// that does not drop a packet, but spoils it.
    state parse_ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ethertype) {
            ETHERTYPE_IPV6: parse_ipv6;
            default: other_ethertype;
        }
    }
    state parse_ipv6 {
        packet.extract(hdr.ipv6);
        transition select(hdr.ipv6.next_header) {
            PROTOCOL_ROUTING: parse_srh;
            default: after_ipv6;
        }
    }
    state parse_srh {
        packet.extract(hdr.srh);
        transition after_srh;
    }
