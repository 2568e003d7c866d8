// The steps of a real sensor and of an actuator mirror.

// The count with the quantile of a normal deviate. The series is from Giles (2016).
__device__ inline double poisson(double mean, double deviate) {
  if (mean >= 6) {
    const double root = sqrt(mean), square = deviate * deviate;
    const double skew = 1.0 / 3 + square / 6 - deviate * (2 + square) / (72 * root);
    return fmax(0.0, floor(mean + root * deviate + skew));
  }
  double count = 0, term = exp(-mean), rest = 0.5 * erfc(-deviate / sqrt(2.0)) - term;
  while (rest > 0 && count < 60) {
    count += 1;
    term *= mean / count;
    rest -= term;
  }
  return count;
}

// One block column per loop; one thread per pixel, which takes the frames in order.
extern "C" __global__ void detect(
    const float* __restrict__ images, int is_first, const float* __restrict__ deviates,
    const float* __restrict__ photon, float read_noise, float excess, int is_whole, int frames,
    int realizations, int tables, int pixels, float* __restrict__ previous,
    float* __restrict__ out) {
  const int pixel = blockIdx.y * blockDim.x + threadIdx.x;
  if (pixel >= pixels) return;
  const size_t own = size_t(blockIdx.x) * pixels + pixel, row = size_t(gridDim.x) * pixels;
  const float one = photon[blockIdx.x];
  float last = is_first ? images[own] : previous[own];
  for (int frame = 0; frame < frames; ++frame) {
    const float now = images[frame * row + own];
    float value = 0.5f * (last + now);
    last = now;
    if (one != 0) {
      const size_t table = (size_t(frame) * realizations + blockIdx.x % realizations) * tables;
      const float* drawn = deviates + table * pixels + pixel;
      if (is_whole) {
        double count = poisson(fmax(0.0, double(value) / one), drawn[0]);
        if (excess > 1 && count > 0) {  // gamma, in the form of Wilson and Hilferty (1931)
          const double spread = (excess - 1) / (9 * count);
          const double root = fmax(0.0, 1 - spread + sqrt(spread) * drawn[(tables - 1) * pixels]);
          count *= root * root * root;
        }
        if (read_noise > 0) count += read_noise * drawn[pixels];
        value = float(count * one);
      } else {
        const float floor = read_noise * one * read_noise * one;
        value += sqrtf(fabsf(value) * (excess * one) + floor) * drawn[0];
      }
    }
    out[frame * row + own] = value;
  }
  previous[own] = last;
}

// One block column per image; one thread per cell. The light comes first, as the last weights.
extern "C" __global__ void cell_signals(
    const float* __restrict__ images, const int* __restrict__ cells,
    const float* __restrict__ weights, int divides, const float* __restrict__ thresholds,
    int loops, int pixels, int count, int size, int signals, float* __restrict__ out,
    float* __restrict__ light) {
  const int cell = blockIdx.y * blockDim.x + threadIdx.x;
  if (cell >= count) return;
  const float* image = images + size_t(blockIdx.x) * pixels;
  const float threshold = loops ? thresholds[blockIdx.x % loops] : 0;
  const size_t own = size_t(blockIdx.x) * count + cell;
  float scale = 1;
  for (int signal = signals; signal >= 0; --signal) {
    float total = 0;
    for (int member = 0; member < size; ++member) {
      const float value = image[cells[cell * size + member]];
      total += weights[signal * size + member] * (loops ? fmaxf(value - threshold, 0.0f) : value);
    }
    if (signal < signals) {
      out[own * signals + signal] = total * scale;
    } else {
      light[own] = total;
      if (divides) scale = total > 1e-30f ? 1 / total : 0;
    }
  }
}

// One block column per image; one thread per pixel.
extern "C" __global__ void spread_actuators(
    const float* __restrict__ drives, const int* __restrict__ cells,
    const float* __restrict__ weights, int rows, int pitch, int realizations, int pixels,
    float* __restrict__ out) {
  const int pixel = blockIdx.y * blockDim.x + threadIdx.x;
  if (pixel >= pixels) return;
  const size_t entry = size_t(blockIdx.x % realizations) * pixels + pixel;
  const float* drive = drives + size_t(blockIdx.x) * rows * pitch + cells[entry];
  const float* own = weights + 16 * entry;
  float total = 0;
  for (int row = 0; row < 8; ++row) {
    float line = 0;
#pragma unroll
    for (int column = 0; column < 8; ++column) line += own[8 + column] * drive[row * pitch + column];
    total += own[row] * line;
  }
  out[size_t(blockIdx.x) * pixels + pixel] = total;
}
