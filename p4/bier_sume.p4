#define PROGRAM bier
#include "sume.p4"
