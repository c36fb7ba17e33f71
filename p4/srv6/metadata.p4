#include "../common/metadata.p4"
#include "../insert/metadata.p4"
FIELD(bit<1>, is_end)
