// Linear slopes without an image, as optics/sensors/pyramid_moments.py and lenslet_moments.py derive them.

// A column of blocks runs along the grid's y, and goes on along its z.
#define THREAD_IN_COLUMN ((blockIdx.z * gridDim.y + blockIdx.y) * blockDim.x + threadIdx.x)

// Im(a b*), for complex numbers as pairs.
__device__ inline float cross(const float* a, const float* b) { return a[1] * b[0] - a[0] * b[1]; }

// One block column per image; one thread per slope. Along each axis, `fields` holds `samples` values
// without a filter, as many behind each of the two filters, the smooth functions, and then the sum.
extern "C" __global__ void pyramid_moments(
    const float* __restrict__ fields, const float* __restrict__ core, const int* __restrict__ places,
    const float* __restrict__ flat, int samples, int functions, int slopes, float* __restrict__ out) {
  const int slope = THREAD_IN_COLUMN;
  if (slope >= slopes) return;
  const int cell = slope / 2, axis = slope % 2, side = 3 * samples + functions + 1;
  const float* field = fields + 2 * size_t(blockIdx.x) * side * side;
  // A slope in y is one in x of the transposed field.
  const int down = axis ? 2 : 2 * side, along = axis ? 2 * side : 2;
  const int row = places[2 * cell + axis], column = places[2 * cell + 1 - axis];

  float total = 0, light = 0;
  for (int x = 2 * column; x < 2 * column + 2; ++x) {
    for (int y = 2 * row; y < 2 * row + 2; ++y) {
      const float* plain = field + y * down + x * along;
      const float* filtered = plain + samples * down;
      total += cross(plain, plain + samples * along) + cross(filtered, filtered + samples * along);
      light += plain[0] * plain[0] + plain[1] * plain[1];
    }
    const float* smooth = field + 3 * samples * down + x * along;
    const float* weight = core + row * 2 * functions * functions;
    for (int term = 1; term <= 2; ++term) {
      for (int j = 0; j < functions; ++j) {
        for (int k = 0; k < functions; ++k) {
          total += *weight++ * cross(smooth + j * down, smooth + k * down + term * samples * along);
        }
      }
    }
  }
  const float* sum = field + 2 * (side * side - 1);
  const float peak = sum[0] * sum[0] + sum[1] * sum[1];
  float* result = out + 2 * size_t(blockIdx.x) * slopes + slope;
  result[0] = 0.5f * total + peak * flat[3 * cell + axis];
  result[slopes] = light + peak * flat[3 * cell + 2];
}

// One block column per image; one thread per entry T[i, j] of each cell.
extern "C" __global__ void lenslet_patches(
    const float* __restrict__ fields, const int* __restrict__ under,
    const float* __restrict__ analysis, const int* __restrict__ places, int pixels, int reach,
    int functions, int cells, float* __restrict__ out) {
  const int index = THREAD_IN_COLUMN, size = functions * functions;
  if (index >= cells * size) return;
  const int row = places[index / size * 2], column = places[index / size * 2 + 1];
  const float* y = analysis + (row * functions + index % size / functions) * reach;
  const float* x = analysis + (column * functions + index % functions) * reach;
  float real = 0, imaginary = 0;
  for (int j = 0; j < reach; ++j) {
    const float* line = fields + 2 * (size_t(blockIdx.x) * pixels + under[row * reach + j]) * pixels;
    float a = 0, b = 0;
    for (int k = 0; k < reach; ++k) {
      const float* value = line + 2 * under[column * reach + k];
      a += x[k] * value[0];
      b += x[k] * value[1];
    }
    real += y[j] * a;
    imaginary += y[j] * b;
  }
  float* result = out + 2 * (size_t(blockIdx.x) * cells * size + index);
  result[0] = real;
  result[1] = imaginary;
}

// One block column per image; one thread per slope.
extern "C" __global__ void lenslet_moments(
    const float* __restrict__ patches, const float* __restrict__ first,
    const float* __restrict__ second, int functions, int slopes, float* __restrict__ out) {
  const int slope = THREAD_IN_COLUMN;
  if (slope >= slopes) return;
  const size_t cell = (size_t(blockIdx.x) * slopes + slope) / 2;
  const float* patch = patches + 2 * cell * functions * functions;
  const int down = slope % 2 ? 2 : 2 * functions, along = slope % 2 ? 2 * functions : 2;
  float total = 0, variance = 0;
  for (int i = 0; i < functions; ++i) {
    for (int j = 0; j < functions; ++j) {
      const float* value = patch + i * down + j * along;
      variance += second[j] * (value[0] * value[0] + value[1] * value[1]);
      for (int k = 1 - j % 2; k < functions; k += 2) {
        total += value[1] * first[j * functions + k] * patch[i * down + k * along];
      }
    }
  }
  float* result = out + 2 * size_t(blockIdx.x) * slopes + slope;
  result[0] = 2 * total;
  result[slopes] = variance;
}

// One block column per loop; one thread per slope, which takes the frames in order.
extern "C" __global__ void detect_slopes(
    const float* __restrict__ moments, int is_first, const float* __restrict__ deviates,
    const float* __restrict__ photon, float read_noise, float excess, int frames, int realizations,
    int slopes, float* __restrict__ previous, float* __restrict__ out) {
  const int slope = THREAD_IN_COLUMN;
  if (slope >= slopes) return;
  const size_t own = 2 * size_t(blockIdx.x) * slopes + slope, row = size_t(gridDim.x) * slopes;
  const float one = photon[blockIdx.x];
  const float* earlier = is_first ? moments + own : previous + own;
  float mean = earlier[0], variance = earlier[slopes];
  for (int frame = 0; frame < frames; ++frame) {
    const float* now = moments + 2 * frame * row + own;
    float value = 0.5f * (mean + now[0]);
    if (one != 0) {
      const float floor = read_noise * one * read_noise * one;
      const size_t table = size_t(frame) * realizations + blockIdx.x % realizations;
      const float photons = fabsf(variance + now[slopes]) * (0.5f * excess * one);
      value += sqrtf(photons + floor) * deviates[table * slopes + slope];
    }
    out[frame * row + size_t(blockIdx.x) * slopes + slope] = value;
    mean = now[0];
    variance = now[slopes];
  }
  previous[own] = mean;
  previous[own + slopes] = variance;
}
