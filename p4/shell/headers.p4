// The SHELL balancer: section 8.4 of Desmouceaux's thesis, with the messages of
// docs/reference/balance-formats.md.
#include "../common/headers.p4"

// Each option with the two NOPs in front of it, as every common TCP stack sends them.
#define TIMESTAMPS 0x0101080a
#define SACK_OF_1 0x0101050a
#define SACK_OF_2 0x01010512
#define SACK_OF_3 0x0101051a

#define TAG_FIND 0x0100

header tcp_h {
    bit<16> source_port;
    bit<16> destination_port;
    bit<32> sequence_number;
    bit<32> acknowledgement;
    bit<4> data_offset;
    bit<7> high_flags;
    bit<1> ack;
    bit<2> psh_rst;
    bit<1> syn;
    bit<1> fin;
    bit<16> window;
    bit<16> checksum;
    bit<16> urgent;
}

header option_h {
    bit<32> lead;
}

header sack_block_h {
    bit<64> edges;
}

header timestamps_h {
    bit<32> clock;
    bit<32> echo;
}

struct headers_t {
    ethernet_h ethernet;
    ipv6_h ipv6;
#include "../insert/headers.p4"
    srh_h srh;
    tcp_h tcp;
    option_h first_option;
#if DATA_OFFSET_LIMIT >= 15
    sack_block_h block_3;
#endif
#if DATA_OFFSET_LIMIT >= 13
    sack_block_h block_2;
#endif
#if DATA_OFFSET_LIMIT >= 11
    sack_block_h block_1;
    option_h second_option;
#endif
    timestamps_h timestamps;
}
