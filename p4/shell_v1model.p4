#define PROGRAM shell
#include "v1model.p4"
