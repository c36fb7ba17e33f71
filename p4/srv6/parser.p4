#include "../common/parser.p4"
    state other_ethertype {
        transition accept;
    }
    state after_ipv6 {
        transition accept;
    }

// SDNet has no loops, so the walk to the next segment is written out.
    state after_srh {
        transition select(hdr.srh.routing_type, hdr.srh.segments_left) {
            (ROUTING_SRH, 1): parse_next_segment;
            (ROUTING_SRH, 2): parse_later_1;
            (ROUTING_SRH, 3): parse_later_2;
            (ROUTING_SRH, 4): parse_later_3;
            (ROUTING_SRH, 5): parse_later_4;
            (ROUTING_SRH, 6): parse_later_5;
            (ROUTING_SRH, 7): parse_later_6;
            (ROUTING_SRH, 8): parse_later_7;
            default: accept;
        }
    }
    state parse_later_7 {
        packet.extract(hdr.later_7);
        transition parse_later_6;
    }
    state parse_later_6 {
        packet.extract(hdr.later_6);
        transition parse_later_5;
    }
    state parse_later_5 {
        packet.extract(hdr.later_5);
        transition parse_later_4;
    }
    state parse_later_4 {
        packet.extract(hdr.later_4);
        transition parse_later_3;
    }
    state parse_later_3 {
        packet.extract(hdr.later_3);
        transition parse_later_2;
    }
    state parse_later_2 {
        packet.extract(hdr.later_2);
        transition parse_later_1;
    }
    state parse_later_1 {
        packet.extract(hdr.later_1);
        transition parse_next_segment;
    }
    state parse_next_segment {
        packet.extract(hdr.next_segment);
        transition accept;
    }
