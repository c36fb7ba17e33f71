#define PROGRAM srv6
#include "v1model.p4"
