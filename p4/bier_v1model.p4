#define PROGRAM bier
#include "v1model.p4"
