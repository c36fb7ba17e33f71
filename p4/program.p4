// A top defines PROGRAM, and includes that folder's parts into its blocks. They are fragments, and
// not parsers or controls of their own, because SDNet is known to work only with flat ones.
#include "settings.p4"

#define QUOTED(text) #text
#define EXPANDED(text) QUOTED(text)
#define PART(name) EXPANDED(PROGRAM/name.p4)

#define FLOW_BITS 296

#include PART(headers)

#define FIELD(type, name) type name;
struct metadata_t {
#include PART(metadata)
}

// From here on, the same list sets the fields to zero.
#undef FIELD
#define FIELD(type, name) meta.name = 0;
