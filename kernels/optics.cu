// The element-wise optics, mostly on images that are folded into four parity sectors.

// A column of blocks runs along the grid's y, and goes on along its z.
#define THREAD_IN_COLUMN ((blockIdx.z * gridDim.y + blockIdx.y) * blockDim.x + threadIdx.x)

constexpr int fold_threads = 128;

// From the parity sectors to the quadrants (+y+x, +y-x, -y+x, -y-x), or 4 times the reverse.
__device__ inline void butterfly(float (&v)[4]) {
  const float a = v[0] + v[1], b = v[0] - v[1], c = v[2] + v[3], d = v[2] - v[3];
  v[0] = a + c;
  v[1] = b + d;
  v[2] = a - c;
  v[3] = b - d;
}

// One block of `fold_threads` per image. A thread rereads only what it wrote itself, and the mean is
// summed in a fixed order.
extern "C" __global__ void fold(
    const float* __restrict__ images, const float* __restrict__ mask,
    const float* __restrict__ weight, int pixels, int pitch, int width, float* __restrict__ out) {
  __shared__ float partial[fold_threads];
  const int half = (pixels + 1) / 2, middle = pixels / 2, size = half * width;
  const float* image = images + size_t(blockIdx.x) * pixels * pitch;
  float* parts = out + size_t(blockIdx.x) * 4 * size;

  float share = 0;
  for (int at = threadIdx.x; at < size; at += fold_threads) {
    float v[4] = {};
    if (mask[at] != 0) {  // which the padding is not
      const int row = at / width, column = at % width;
      const float* up = image + (middle + row) * pitch;
      const float* down = image + (half - 1 - row) * pitch;
      v[0] = up[middle + column];
      v[1] = up[half - 1 - column];
      v[2] = down[middle + column];
      v[3] = down[half - 1 - column];
      butterfly(v);
    }
    const float scale = 0.25f * mask[at];
#pragma unroll
    for (int sector = 0; sector < 4; ++sector) parts[sector * size + at] = v[sector] * scale;
    share += v[0] * scale * weight[at];
  }
  partial[threadIdx.x] = share;
  __syncthreads();

  float mean = 0;
  for (int first = 0; first < fold_threads; first += 8) {  // two levels round less than one
    float some = 0;
    for (int thread = first; thread < first + 8; ++thread) some += partial[thread];
    mean += some;
  }
  for (int at = threadIdx.x; at < size; at += fold_threads) parts[at] -= mean * mask[at];
}

// The mean of a whole image, in parts. One block column per image; each block sums every `parts`-th
// run of its pixels, in a fixed order.
extern "C" __global__ void mean_parts(
    const float* __restrict__ images, const float* __restrict__ weight, int pixels, int pitch,
    int parts, float* __restrict__ out) {
  __shared__ float partial[fold_threads];
  const int index = THREAD_IN_COLUMN, part = index / fold_threads;
  const float* image = images + size_t(blockIdx.x) * pixels * pitch;
  float share = 0;
  for (int at = index; at < pixels * pixels && part < parts; at += parts * fold_threads) {
    share += image[at / pixels * pitch + at % pixels] * weight[at];
  }
  partial[threadIdx.x] = share;
  __syncthreads();
  if (threadIdx.x != 0 || part >= parts) return;
  double total = 0;
  for (int thread = 0; thread < fold_threads; ++thread) total += partial[thread];
  out[size_t(blockIdx.x) * parts + part] = float(total);
}

// One block column per image; one thread per pixel.
extern "C" __global__ void centre(
    const float* __restrict__ images, const float* __restrict__ weight, int pixels, int pitch,
    int parts, const float* __restrict__ means, float* __restrict__ out) {
  const int at = THREAD_IN_COLUMN;
  if (at >= pixels * pixels) return;
  float mean = 0;
  for (int part = 0; part < parts; ++part) mean += means[size_t(blockIdx.x) * parts + part];
  const float value = images[(size_t(blockIdx.x) * pixels + at / pixels) * pitch + at % pixels];
  out[size_t(blockIdx.x) * pixels * pixels + at] = weight[at] > 0 ? value - mean : 0;
}

// One block column per image; one thread per pixel.
extern "C" __global__ void pupil_fields(
    const float* __restrict__ paths, const float* __restrict__ amplitudes, float inverse_wavelength,
    int count, int pixels, float* __restrict__ out) {
  const int pixel = THREAD_IN_COLUMN;
  if (pixel >= pixels) return;
  const size_t at = size_t(blockIdx.x) * pixels + pixel;
  const float modulus = amplitudes[size_t(blockIdx.x % count) * pixels + pixel];
  float sine, cosine;
  sincospif(2 * (paths[at] * inverse_wavelength), &sine, &cosine);
  out[2 * at] = modulus * cosine;
  out[2 * at + 1] = modulus * sine;
}

// One block column per vector; one thread per frequency.
extern "C" __global__ void combine_waves(
    const float* __restrict__ vectors, const int* __restrict__ positions,
    const double* __restrict__ scales, const float* __restrict__ signs, int size, int frequencies,
    float* __restrict__ out) {
  const int index = THREAD_IN_COLUMN;
  if (index >= frequencies) return;
  const float* waves = vectors + size_t(blockIdx.x) * 4 * size + positions[index];
  const float sign = signs[index], scale = float(scales[index]);
  const float cosine = scale * (waves[0] - sign * waves[3 * size]);
  const float sine = scale * (waves[2 * size] + sign * waves[size]);
  float* pair = out + 2 * (size_t(blockIdx.x) * frequencies + index);
  pair[0] = cosine - sine;
  pair[1] = cosine + sine;
}

// The sectors of the real and then the imaginary part of mask * (exp(log amplitude + i phase) - 1).
// Leaving out the 1 keeps faint speckles clear of the star's rounding errors.
// One block column per image; one thread per pixel of the quadrant.
extern "C" __global__ void pupil_field(
    const float* __restrict__ parts, const float* __restrict__ amplitudes, int has_amplitudes,
    const float* __restrict__ mask, float inverse_wavelength, int size, float* __restrict__ out) {
  const int at = THREAD_IN_COLUMN;
  if (at >= size) return;
  float real[4] = {}, imaginary[4] = {};
  if (mask[at] != 0) {
    float path[4], logarithm[4] = {};
#pragma unroll
    for (int sector = 0; sector < 4; ++sector) {
      const size_t index = (size_t(blockIdx.x) * 4 + sector) * size + at;
      path[sector] = parts[index];
      if (has_amplitudes) logarithm[sector] = amplitudes[index];
    }
    butterfly(path);
    butterfly(logarithm);
#pragma unroll
    for (int quadrant = 0; quadrant < 4; ++quadrant) {
      float sine, cosine;  // of half the phase
      sincospif(path[quadrant] * inverse_wavelength, &sine, &cosine);
      const float gain = expm1f(6.2831853f * inverse_wavelength * logarithm[quadrant]);
      real[quadrant] = -0.5f * mask[at] * ((1 + gain) * sine * sine - 0.5f * gain);
      imaginary[quadrant] = 0.5f * mask[at] * (1 + gain) * sine * cosine;
    }
    butterfly(real);
    butterfly(imaginary);
  }
  float* field = out + size_t(blockIdx.x) * 8 * size + at;
#pragma unroll
  for (int sector = 0; sector < 4; ++sector) {
    field[sector * size] = real[sector];
    field[(sector + 4) * size] = imaginary[sector];
  }
}

// From the cosine and sine sums of `pupil_field` to the image, with the star removed or put back.
// One block column per image; one thread per pixel.
extern "C" __global__ void coronagraph(
    const float* __restrict__ all_sums, const float* __restrict__ flat_field, int reach, int width,
    int remove_mean, int with_field, float* __restrict__ field, float* __restrict__ intensity,
    float* __restrict__ peak) {
  const int side = 2 * reach + 1, index = THREAD_IN_COLUMN;
  if (index >= side * side) return;
  const int n = index / side - reach, m = index % side - reach, size = (reach + 1) * width;
  const float sign_n = n < 0 ? -1.0f : 1.0f, sign_m = m < 0 ? -1.0f : 1.0f;
  const int at = abs(n) * width + abs(m);
  const float* sums = all_sums + size_t(blockIdx.x) * 8 * size;
  const float mean_real = sums[0], mean_imaginary = sums[4 * size];
  sums += at;

  const float star_real = remove_mean ? -mean_real : 1.0f;
  const float star_imaginary = remove_mean ? -mean_imaginary : 0.0f;
  const float real = (sums[0] + star_real * flat_field[at]) + sign_m * sums[5 * size] +
                     sign_n * (sums[6 * size] - sign_m * sums[3 * size]);
  const float imaginary = (sums[4 * size] + star_imaginary * flat_field[at]) - sign_m * sums[size] -
                          sign_n * (sums[2 * size] + sign_m * sums[7 * size]);
  const size_t pixel = size_t(blockIdx.x) * side * side + index;
  intensity[pixel] = real * real + imaginary * imaginary;
  if (with_field) {
    field[2 * pixel] = real;
    field[2 * pixel + 1] = imaginary;
  }
  if (index == 0) {
    peak[blockIdx.x] = (1 + mean_real) * (1 + mean_real) + mean_imaginary * mean_imaginary;
  }
}
