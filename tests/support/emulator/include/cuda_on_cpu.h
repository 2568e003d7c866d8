// Lets g++ compile CUDA kernels and run them on one CPU core.
//
// Blocks run one after another. Within a block, each thread runs until it ends or
// reaches a barrier; only a thread that waits keeps a fiber, so kernels without
// barriers run as a plain loop. Anything not defined here fails to compile.
#pragma once

#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

// In this order: each part uses those before it.
#include "types.h"
#include "scheduler.h"
#include "barriers.h"
#include "atomics.h"
#include "intrinsics.h"
