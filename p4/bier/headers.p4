// BIER (RFC 8279 and 8296), with the peerstrings of docs/reference/reliable-formats.md.
//
// Peerstrings change only where a packet branches. The SUME leaves that to its host, so it carries
// them unread, and spends no logic on them.
#include "../common/headers.p4"

#ifdef CAN_REPLICATE
#define REPLICATES
#endif

#define ETHERTYPE_BIER 0xab37
#define BIER_PROTOCOL_SHIM 62
#define SHIM_DATA 0x10

typedef bit<BITSTRING_LENGTH> bitstring_t;

header bier_h {
    bit<20> bift_id;
    bit<3> traffic_class;
    bit<1> bottom;
    bit<8> ttl;
    bit<4> nibble;
    bit<4> version;
    bit<4> length_code;
    bit<20> entropy;
    bit<10> oam_dscp;
    bit<6> protocol;
    bit<16> bfir_id;
    bitstring_t bitstring;
}

header shim_h {
    bit<8> kind;
    bit<6> flags;
    bit<2> peerstrings;
    bit<240> rest;
}

header peerstring_h {
    bitstring_t peers;
}

struct headers_t {
    ethernet_h ethernet;
    ipv6_h ipv6;
    srh_h srh;
    bier_h bier;
#ifdef REPLICATES
    shim_h shim;
    peerstring_h near;
    peerstring_h far;
#endif
}

// What every copy gets.
#define PASS_ON(bier)        \
    bier.ttl = bier.ttl - 1; \
    bier.traffic_class = 0;  \
    bier.bottom = 1;         \
    bier.nibble = 0
