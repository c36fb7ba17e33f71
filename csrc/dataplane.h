/* The header for behaviours written in C. docs/reference/plugins.md lists the names that they may
 * rely on. */
#pragma once
#include "core/checksum.h"
#include "core/map.h"
#include "core/plugin.h"
