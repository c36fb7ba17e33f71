#include "../common/tables.p4"
#include "../insert/tables.p4"

// The routes that insert an SRH or are an End, and with zeros the other routes that lie inside them.
    action set_policy(bit<1> is_end, bit<48> ids, bit<16> tag) {
        meta.is_end = is_end;
        meta.ids = ids;
        meta.tag = tag;
    }
    table policies {
        key = { hdr.ipv6.destination: lpm; }
        actions = { set_policy; NoAction; }
        default_action = NoAction;
        size = POLICIES_SIZE;
    }
