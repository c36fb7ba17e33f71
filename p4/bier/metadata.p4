#include "../common/metadata.p4"
#ifdef REPLICATES
FIELD(bitstring_t, mask)
#endif
