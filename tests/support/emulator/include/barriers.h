// Barriers, votes and shuffles.
#pragma once

inline int __syncthreads_count(int vote) {
  return cuda_on_cpu::wait_at(cuda_on_cpu::State::at_block_barrier, 0, vote != 0);
}
inline int __syncthreads_or(int vote) { return __syncthreads_count(vote) > 0; }
inline int __syncthreads_and(int vote) { return __syncthreads_count(!vote) == 0; }
inline void __syncthreads() { __syncthreads_count(0); }
inline void __syncwarp(unsigned mask = ~0u) { cuda_on_cpu::meet_warp(mask, 0); }
inline void __threadfence() {}
inline void __threadfence_block() {}
inline void __trap() { cuda_on_cpu::fail("__trap() was called"); }

inline unsigned __ballot_sync(unsigned mask, int vote) {
  unsigned arrived = cuda_on_cpu::meet_warp(mask, vote != 0), votes = 0;
  for (int lane = 0; lane < 32; ++lane)
    if (arrived >> lane & 1) votes |= cuda_on_cpu::published_by(lane) << lane;
  return votes;
}
inline int __any_sync(unsigned mask, int vote) { return __ballot_sync(mask, vote) != 0; }
inline int __all_sync(unsigned mask, int vote) { return __ballot_sync(mask, !vote) == 0; }

// `+value` promotes small integers, and rejects structs, as CUDA's overloads do.
#define CUDA_ON_CPU_SHUFFLE(name, source, in_range)                                   \
  template <class T> auto name(unsigned mask, T value, int operand, int width = 32) { \
    const int lane = cuda_on_cpu::lane(), first = lane / width * width;               \
    return cuda_on_cpu::shuffle(mask, +value, in_range ? source : lane);              \
  }
CUDA_ON_CPU_SHUFFLE(__shfl_sync, first + (operand & (width - 1)), true)
CUDA_ON_CPU_SHUFFLE(__shfl_up_sync, lane - operand, lane - operand >= first)
CUDA_ON_CPU_SHUFFLE(__shfl_down_sync, lane + operand, lane + operand < first + width)
CUDA_ON_CPU_SHUFFLE(__shfl_xor_sync, lane ^ operand, (lane ^ operand) < first + width)
