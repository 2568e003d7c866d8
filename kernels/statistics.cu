// The streaming statistics. Each sum belongs to one thread, so there are no atomics and results
// repeat exactly.

// A column of blocks runs along the grid's y, and goes on along its z.
#define THREAD_IN_COLUMN ((blockIdx.z * gridDim.y + blockIdx.y) * blockDim.x + threadIdx.x)

// One thread per series, which takes the frames in order.
extern "C" __global__ void accumulate_moments(
    const float* __restrict__ samples, long long first_frame, int frames, int series, int levels,
    long long bin_frames, int bin_count, const double* __restrict__ offset,
    double* __restrict__ pending, double* __restrict__ sums, double* __restrict__ squares,
    double* __restrict__ bins) {
  const int index = THREAD_IN_COLUMN;
  if (index >= series) return;
  const double origin = offset[index];
  // Every frame touches level 0 and one bin, so those stay in registers.
  double sum = sums[index], square = squares[index], first = pending[index], in_bin = 0;
  long long bin = first_frame / bin_frames, bin_end = (bin + 1) * bin_frames;

  for (int step = 0; step < frames; ++step) {
    const long long frame = first_frame + step;
    double value = samples[size_t(step) * series + index] - origin;
    sum += value;
    square += value * value;
    in_bin += value;
    if (frame + 1 == bin_end || step + 1 == frames) {
      if (bin < bin_count) bins[bin * series + index] += in_bin;
      in_bin = 0;
      ++bin;
      bin_end += bin_frames;
    }
    if (frame % 2 == 0) {
      first = value;
      continue;
    }
    value = 0.5 * (value + first);
    for (int level = 1; level < levels; ++level) {
      const size_t at = size_t(level) * series + index;
      sums[at] += value;
      squares[at] += value * value;
      if ((frame >> level) % 2 == 0) {
        pending[at] = value;
        break;
      }
      value = 0.5 * (value + pending[at]);
    }
  }
  sums[index] = sum;
  squares[index] = square;
  pending[index] = first;
}

// One block column per frame; one thread per series.
extern "C" __global__ void fill_tiles(
    const float* __restrict__ samples, const float* __restrict__ offset, int first_slot, int series,
    int length, int lanes, float* __restrict__ tiles) {
  const int index = THREAD_IN_COLUMN;
  if (index >= series) return;
  const size_t row = size_t(index / lanes) * length + (first_slot + blockIdx.x) % length;
  tiles[row * lanes + index % lanes] = samples[size_t(blockIdx.x) * series + index] - offset[index];
}

// One block column per frame; one thread per lane.
extern "C" __global__ void taper_tile(
    const float* __restrict__ tile, const float* __restrict__ window, int oldest, int length,
    int lanes, float* __restrict__ out) {
  const int lane = THREAD_IN_COLUMN;
  if (lane >= lanes) return;
  const size_t slot = (oldest + blockIdx.x) % length;
  out[size_t(blockIdx.x) * lanes + lane] = tile[slot * lanes + lane] * window[blockIdx.x];
}

// One block column per frequency; one thread per lane. `spectrum` holds complex pairs.
extern "C" __global__ void add_power(
    const float* __restrict__ spectrum, int lanes, double* __restrict__ power) {
  const int lane = THREAD_IN_COLUMN;
  if (lane >= lanes) return;
  const size_t at = size_t(blockIdx.x) * lanes + lane;
  const double real = spectrum[2 * at], imaginary = spectrum[2 * at + 1];
  power[at] += real * real + imaginary * imaginary;
}
