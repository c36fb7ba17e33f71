// Two addresses do not fit the value of an exact table, so lists hold ids. A table answers once for
// each packet, so each place in a list has its own copy of the addresses.
    action set_sid_0(address_t sid) {
        meta.sid_0 = sid;
    }
    table segments_0 {
        key = { meta.id_0: exact; }
        actions = { set_sid_0; NoAction; }
        default_action = NoAction;
        size = SEGMENTS_SIZE;
    }

    action set_sid_1(address_t sid) {
        meta.sid_1 = sid;
    }
    table segments_1 {
        key = { meta.id_1: exact; }
        actions = { set_sid_1; NoAction; }
        default_action = NoAction;
        size = SEGMENTS_SIZE;
    }

    action set_sid_2(address_t sid) {
        meta.sid_2 = sid;
    }
    table segments_2 {
        key = { meta.id_2: exact; }
        actions = { set_sid_2; NoAction; }
        default_action = NoAction;
        size = SEGMENTS_SIZE;
    }

    action set_sid_3(address_t sid) {
        meta.sid_3 = sid;
    }
    table segments_3 {
        key = { meta.id_3: exact; }
        actions = { set_sid_3; NoAction; }
        default_action = NoAction;
        size = SEGMENTS_SIZE;
    }
