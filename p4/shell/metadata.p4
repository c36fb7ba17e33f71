#include "../common/metadata.p4"
#include "../insert/metadata.p4"
FIELD(bit<8>, service)
FIELD(bit<2>, label_mask)
FIELD(bit<16>, offer_tag)
FIELD(address_t, prober)
FIELD(bit<20>, bucket)
FIELD(bit<2>, label)
