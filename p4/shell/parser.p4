#include "../common/parser.p4"
    state other_ethertype {
        transition accept;
    }
    state after_srh {
        transition accept;
    }
    state after_ipv6 {
        transition select(hdr.ipv6.next_header) {
            PROTOCOL_TCP: parse_tcp;
            default: accept;
        }
    }

// With no lookahead and no variable lengths, only known layouts can be read: timestamps alone, or
// before or behind a SACK option of one to three blocks.
    state parse_tcp {
        packet.extract(hdr.tcp);
        transition select(hdr.tcp.data_offset) {
            8: parse_first_option;
#if DATA_OFFSET_LIMIT >= 11
            11: parse_first_option;
#endif
#if DATA_OFFSET_LIMIT >= 13
            13: parse_first_option;
#endif
#if DATA_OFFSET_LIMIT >= 15
            15: parse_first_option;
#endif
            default: accept;
        }
    }
    state parse_first_option {
        packet.extract(hdr.first_option);
        transition select(hdr.first_option.lead) {
            TIMESTAMPS: parse_timestamps;
            default: choose_sack;
        }
    }
#if DATA_OFFSET_LIMIT >= 11
    state choose_sack {
        transition select(hdr.tcp.data_offset, hdr.first_option.lead) {
            (11, SACK_OF_1): parse_block_1;
#if DATA_OFFSET_LIMIT >= 13
            (13, SACK_OF_2): parse_block_2;
#endif
#if DATA_OFFSET_LIMIT >= 15
            (15, SACK_OF_3): parse_block_3;
#endif
            default: accept;
        }
    }
#if DATA_OFFSET_LIMIT >= 15
    state parse_block_3 {
        packet.extract(hdr.block_3);
        transition parse_block_2;
    }
#endif
#if DATA_OFFSET_LIMIT >= 13
    state parse_block_2 {
        packet.extract(hdr.block_2);
        transition parse_block_1;
    }
#endif
    state parse_block_1 {
        packet.extract(hdr.block_1);
        packet.extract(hdr.second_option);
        transition select(hdr.second_option.lead) {
            TIMESTAMPS: parse_timestamps;
            default: accept;
        }
    }
#else
    state choose_sack {
        transition accept;
    }
#endif
    state parse_timestamps {
        packet.extract(hdr.timestamps);
        transition accept;
    }
