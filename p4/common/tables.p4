// The ports whose frames the board may handle. Those of the host have no entry.
    action set_port(mac_t mac, bit<1> is_external) {
        meta.own_mac = mac;
        meta.is_external = is_external;
    }
    table ports {
        key = { meta.in_port: exact; }
        actions = { set_port; NoAction; }
        default_action = NoAction;
        size = PORTS_SIZE;
    }

// What external ports may reach (RFC 8754 section 5). Single addresses have a table of their own,
// since they change with the servers, and the board loads a table of prefixes only as a whole.
    action set_open(bit<1> is_open) {
        meta.is_open = is_open;
    }
    table edge_prefixes {
        key = { hdr.ipv6.destination: lpm; }
        actions = { set_open; NoAction; }
        default_action = NoAction;
        size = EDGE_PREFIXES_SIZE;
    }

    action set_guarded(bit<1> is_guarded) {
        meta.is_guarded = is_guarded;
    }
    table edge_addresses {
        key = { hdr.ipv6.destination: exact; }
        actions = { set_guarded; NoAction; }
        default_action = NoAction;
        size = EDGE_ADDRESSES_SIZE;
    }

// `via` is zero for a destination on the link.
    action set_route(wire_t port, address_t via) {
        meta.next_port = port;
        meta.via = via;
    }
    table routes {
        key = { meta.towards: lpm; }
        actions = { set_route; NoAction; }
        default_action = NoAction;
        size = ROUTES_SIZE;
    }

    action set_link(mac_t source, mac_t destination, bit<16> largest_frame) {
        meta.source_mac = source;
        meta.destination_mac = destination;
        meta.largest_frame = largest_frame;
    }
    table neighbours {
        key = {
            meta.next_port: exact;
            meta.via: exact;
        }
        actions = { set_link; NoAction; }
        default_action = NoAction;
        size = NEIGHBOURS_SIZE;
    }
