// Mathematics and intrinsics.
#pragma once

#define CUDA_ON_CPU_EXTREME(name, floating, comparison)                                   \
  template <class A, class B,                                                             \
            class = std::enable_if_t<std::is_arithmetic_v<A> && std::is_arithmetic_v<B>>> \
  auto name(A first, B second) {                                                          \
    const decltype(first + second) a = first, b = second;                                 \
    if constexpr (std::is_floating_point_v<decltype(a)>) return floating(a, b);           \
    else return a comparison b ? a : b;                                                   \
  }
CUDA_ON_CPU_EXTREME(min, fmin, <)
CUDA_ON_CPU_EXTREME(max, fmax, >)

namespace cuda_on_cpu {
template <class T> auto rsqrt(T x) { return 1 / sqrt(x); }
// Reducing first keeps large arguments exact, which is the point of these functions.
template <class T> T sinpi(T x) { return sin(M_PI * remainder(double(x), 2.0)); }
template <class T> T cospi(T x) { return cos(M_PI * remainder(double(x), 2.0)); }
template <class T> void sincospi(double x, T* sine, T* cosine) {
  *sine = sinpi(x);
  *cosine = cospi(x);
}
// The hardware saturates and turns NaN into zero.
inline int to_int(double x) { return isnan(x) ? 0 : fmin(fmax(x, -0x1p31), 0x1p31 - 1); }
}  // namespace cuda_on_cpu

// Macros, because the C library declares some of these names for itself.
#define rsqrt(x) cuda_on_cpu::rsqrt(x)
#define rsqrtf(x) rsqrt(float(x))
#define sinpi(x) cuda_on_cpu::sinpi(x)
#define cospi(x) cuda_on_cpu::cospi(x)
#define sinpif(x) cuda_on_cpu::sinpi<float>(x)
#define cospif(x) cuda_on_cpu::cospi<float>(x)
#define sincospi(x, sine, cosine) cuda_on_cpu::sincospi(x, sine, cosine)
#define sincospif(x, sine, cosine) sincospi(float(x), sine, cosine)
#define __sinf sinf
#define __cosf cosf
#define __tanf tanf
#define __sincosf sincosf
#define __expf expf
#define __exp10f exp10f
#define __logf logf
#define __log2f log2f
#define __log10f log10f
#define __powf powf
#define __fmaf_rn fmaf
#define __fsqrt_rn sqrtf
#define __frsqrt_rn rsqrtf
#define __fdividef __fdiv_rn
#define fdividef __fdiv_rn

inline void sincos(float x, float* sine, float* cosine) { sincosf(x, sine, cosine); }
inline float __fadd_rn(float a, float b) { return a + b; }
inline float __fsub_rn(float a, float b) { return a - b; }
inline float __fmul_rn(float a, float b) { return a * b; }
inline float __fdiv_rn(float a, float b) { return a / b; }
inline float __frcp_rn(float x) { return 1 / x; }
inline float __saturatef(float x) { return fminf(fmaxf(x, 0), 1); }
inline int __float2int_rn(float x) { return cuda_on_cpu::to_int(rintf(x)); }
inline int __float2int_rd(float x) { return cuda_on_cpu::to_int(floorf(x)); }
inline int __float2int_ru(float x) { return cuda_on_cpu::to_int(ceilf(x)); }
inline int __float2int_rz(float x) { return cuda_on_cpu::to_int(x); }
inline float __int2float_rn(int x) { return x; }
inline float __uint2float_rn(unsigned x) { return x; }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
inline unsigned __umulhi(unsigned a, unsigned b) { return 1ull * a * b >> 32; }
inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
  return static_cast<unsigned __int128>(a) * b >> 64;
}
template <class T> T __ldg(const T* address) { return *address; }

#define __float_as_int cuda_on_cpu::reinterpret<int, float>
#define __float_as_uint cuda_on_cpu::reinterpret<unsigned, float>
#define __int_as_float cuda_on_cpu::reinterpret<float, int>
#define __uint_as_float cuda_on_cpu::reinterpret<float, unsigned>
#define __double_as_longlong cuda_on_cpu::reinterpret<long long, double>
#define __longlong_as_double cuda_on_cpu::reinterpret<double, long long>

// Just enough for CuPy's own float16 class, which some of its kernels always include.
#define __float2half_rn(x) cuda_on_cpu::reinterpret<unsigned short, _Float16>(x)
#define __half2float(bits) float(cuda_on_cpu::reinterpret<_Float16, unsigned short>(bits))
#define __half_as_ushort(value) __half_raw(value).x
#define __ushort_as_half(bits) half(__half_raw{bits})
