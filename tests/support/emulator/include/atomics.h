// Atomics: plain updates, since threads switch only at barriers.
#pragma once

#define CUDA_ON_CPU_ATOMIC(name, T, update) \
  inline T name(T* address, T value) { T old = *address; *address = update; return old; }
#define CUDA_ON_CPU_INTEGER_ATOMICS(T)                                   \
  CUDA_ON_CPU_ATOMIC(atomicAdd, T, old + value)                          \
  CUDA_ON_CPU_ATOMIC(atomicExch, T, value)                               \
  CUDA_ON_CPU_ATOMIC(atomicMin, T, value < old ? value : old)            \
  CUDA_ON_CPU_ATOMIC(atomicMax, T, value > old ? value : old)            \
  CUDA_ON_CPU_ATOMIC(atomicAnd, T, old & value)                          \
  CUDA_ON_CPU_ATOMIC(atomicOr, T, old | value)                           \
  CUDA_ON_CPU_ATOMIC(atomicXor, T, old ^ value)                          \
  inline T atomicCAS(T* address, T expected, T value) {                  \
    return *address == expected ? atomicExch(address, value) : *address; \
  }
CUDA_ON_CPU_INTEGER_ATOMICS(int)
CUDA_ON_CPU_INTEGER_ATOMICS(unsigned)
CUDA_ON_CPU_INTEGER_ATOMICS(unsigned long long)
CUDA_ON_CPU_ATOMIC(atomicMin, long long, value < old ? value : old)
CUDA_ON_CPU_ATOMIC(atomicMax, long long, value > old ? value : old)
CUDA_ON_CPU_ATOMIC(atomicSub, int, old - value)
CUDA_ON_CPU_ATOMIC(atomicSub, unsigned, old - value)
CUDA_ON_CPU_ATOMIC(atomicInc, unsigned, old >= value ? 0 : old + 1)
CUDA_ON_CPU_ATOMIC(atomicAdd, float, old + value)
CUDA_ON_CPU_ATOMIC(atomicAdd, double, old + value)
CUDA_ON_CPU_ATOMIC(atomicExch, float, value)
