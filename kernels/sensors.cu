// The steps of a real sensor and of an actuator mirror.

// A column of blocks runs along the grid's y, and goes on along its z.
#define THREAD_IN_COLUMN ((blockIdx.z * gridDim.y + blockIdx.y) * blockDim.x + threadIdx.x)

// Each image's spectrum times each point's two transfer functions.
// One block column per (image, point); one thread per frequency.
extern "C" __global__ void pyramid_spectra(
    const float* __restrict__ spectra, const float* __restrict__ down,
    const float* __restrict__ along, int rows, int sides, int length, float* __restrict__ out) {
  const int index = THREAD_IN_COLUMN, points = rows * sides;
  if (index >= length * length) return;
  const int point = blockIdx.x % points;
  const float* y = down + 2 * (point / sides * length + index / length);
  const float* x = along + 2 * (point * length + index % length);
  const float real = y[0] * x[0] - y[1] * x[1], imaginary = y[0] * x[1] + y[1] * x[0];
  const float* value = spectra + 2 * (size_t(blockIdx.x / points) * length * length + index);
  float* result = out + 2 * (size_t(blockIdx.x) * length * length + index);
  result[0] = value[0] * real - value[1] * imaginary;
  result[1] = value[0] * imaginary + value[1] * real;
}

// One block column per image; one thread per pixel, which has 2 by 2 samples of every point.
extern "C" __global__ void pyramid_light(
    const float* __restrict__ fields, int points, int length, int side, float* __restrict__ out) {
  const int index = THREAD_IN_COLUMN;
  if (index >= side * side) return;
  float total = 0;
  for (int point = 0; point < points; ++point) {
    const size_t row = (size_t(blockIdx.x) * points + point) * length + index / side * 2;
    const float* upper = fields + 2 * (row * length + index % side * 2);
    const float* lower = upper + 2 * length;
#pragma unroll
    for (int part = 0; part < 4; ++part) total += upper[part] * upper[part] + lower[part] * lower[part];
  }
  out[size_t(blockIdx.x) * side * side + index] = total;
}

// One block column per image; one thread per sample of a spot, whose intensity it writes.
extern "C" __global__ void lenslet_spots(
    const float* __restrict__ fields, const int* __restrict__ under,
    const float* __restrict__ focusing, int pixels, int reach, int count, int samples,
    float* __restrict__ out) {
  const int index = THREAD_IN_COLUMN, width = count * samples;
  if (index >= width * width) return;
  const int row = index / width / samples, column = index % width / samples;
  // A table's row holds the real parts, and then the imaginary ones negated.
  const float* y = focusing + (2 * row * samples + index / width % samples) * 2 * reach;
  const float* x = focusing + (2 * column * samples + index % samples) * 2 * reach;
  float real = 0, imaginary = 0;
  for (int j = 0; j < reach; ++j) {
    const float* line = fields + 2 * (size_t(blockIdx.x) * pixels + under[row * reach + j]) * pixels;
    float a = 0, b = 0;
    for (int k = 0; k < reach; ++k) {
      const float* value = line + 2 * under[column * reach + k];
      a += x[k] * value[0] + x[reach + k] * value[1];
      b += x[k] * value[1] - x[reach + k] * value[0];
    }
    real += y[j] * a + y[reach + j] * b;
    imaginary += y[j] * b - y[reach + j] * a;
  }
  out[size_t(blockIdx.x) * width * width + index] = real * real + imaginary * imaginary;
}

// One block column per image; one thread per pixel of the detector.
extern "C" __global__ void lenslet_pixels(
    const float* __restrict__ spots, const float* __restrict__ binning, int side, int count,
    int samples, float* __restrict__ out) {
  const int index = THREAD_IN_COLUMN;
  const int pixels = count * side, width = count * samples;
  if (index >= pixels * pixels) return;
  const int y = index / pixels, x = index % pixels;
  const float* spot = spots + (size_t(blockIdx.x) * width + y / side * samples) * width + x / side * samples;
  float total = 0;
  for (int j = 0; j < samples; ++j) {
    float line = 0;
    for (int k = 0; k < samples; ++k) line += binning[x % side * samples + k] * spot[j * width + k];
    total += binning[y % side * samples + j] * line;
  }
  out[size_t(blockIdx.x) * pixels * pixels + index] = total;
}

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
  const int pixel = THREAD_IN_COLUMN;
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
  const int cell = THREAD_IN_COLUMN;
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
  const int pixel = THREAD_IN_COLUMN;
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
