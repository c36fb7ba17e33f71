#define PROGRAM srv6
#include "sume.p4"
