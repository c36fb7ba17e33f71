// Fields of every program. The top sets the first three. All begin as zero, so an entry whose
// values are all zero has the effect of none.
FIELD(wire_t, in_port)
FIELD(wire_t, out_port)
FIELD(bit<16>, frame_size)

FIELD(mac_t, own_mac)
FIELD(bit<1>, is_external)
FIELD(bit<1>, is_open)
FIELD(bit<1>, is_guarded)
FIELD(address_t, towards)
FIELD(wire_t, next_port)
FIELD(address_t, via)
FIELD(mac_t, source_mac)
FIELD(mac_t, destination_mac)
FIELD(bit<16>, largest_frame)
