// SRv6: insertion, and End (RFC 8986 section 4.1).
#include "../common/headers.p4"

struct headers_t {
    ethernet_h ethernet;
    ipv6_h ipv6;
#include "../insert/headers.p4"
    srh_h srh;
    // The list runs backwards, so the later segments lie in front of the next one.
    segment_h later_7;
    segment_h later_6;
    segment_h later_5;
    segment_h later_4;
    segment_h later_3;
    segment_h later_2;
    segment_h later_1;
    segment_h next_segment;
}
