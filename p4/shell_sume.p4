#define PROGRAM shell
#include "sume.p4"
