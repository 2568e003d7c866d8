// The element-wise steps of the loop's serial part.
// One block column per (case, realization); one thread per mode, which takes the frames in order.

// A column of blocks runs along the grid's y, and goes on along its z.
#define THREAD_IN_COLUMN ((blockIdx.z * gridDim.y + blockIdx.y) * blockDim.x + threadIdx.x)

extern "C" __global__ void sense(
    const float* __restrict__ turbulence, const float* __restrict__ noise,
    const float* __restrict__ noise_rms, const float* __restrict__ gains,
    const float* __restrict__ seen_command, int is_first, int frames, int realizations, int modes,
    float* __restrict__ previous, float* __restrict__ out) {
  const int mode = THREAD_IN_COLUMN;
  if (mode >= modes) return;
  const float rms = noise_rms[blockIdx.x], gain = gains[blockIdx.x % realizations];
  const size_t state = size_t(blockIdx.x) * modes + mode;
  size_t shared = size_t(blockIdx.x % realizations) * modes + mode, own = state;

  float last = is_first ? turbulence[shared] - seen_command[own] : previous[state];
  for (int frame = 0; frame < frames; ++frame) {
    const float residual = turbulence[shared] - seen_command[own];
    out[own] = 0.5f * gain * (residual + last) + rms * noise[shared];
    last = residual;
    shared += size_t(realizations) * modes;
    own += size_t(gridDim.x) * modes;
  }
  previous[state] = last;
}

extern "C" __global__ void apply_delay(
    const float* __restrict__ requests, const int* __restrict__ skips,
    const float* __restrict__ shares, float memory, float mean_memory,
    const float* __restrict__ dither, int has_dither, int frames, int realizations, int modes,
    float* __restrict__ state, float* __restrict__ out) {
  const int mode = THREAD_IN_COLUMN;
  if (mode >= modes) return;
  const int run = blockIdx.x % realizations;
  const size_t own = size_t(blockIdx.x) * modes + mode, row = size_t(gridDim.x) * modes;
  const float* late = requests + skips[run] * row + own;
  float shape = state[own];
  for (int frame = 0; frame < frames; ++frame) {
    const float due = late[(frame + 1) * row];
    const float landed = due + shares[run] * (late[frame * row] - due);
    const float mean = landed + mean_memory * (shape - landed);
    shape = landed + memory * (shape - landed);
    out[frame * row + own] = has_dither ? mean + dither[frame * row + own] : mean;
  }
  state[own] = shape;
}

extern "C" __global__ void filter_modes(
    long long first_frame, const float* __restrict__ measurement, const float* __restrict__ command,
    const float* __restrict__ seen_command, float leak, const float* __restrict__ gains,
    const float* __restrict__ coefficients, const int* __restrict__ taps,
    const float* __restrict__ start_gains, const int* __restrict__ start_frames,
    float* __restrict__ history, float* __restrict__ request, int frames, int realizations,
    int depth, int modes, float* __restrict__ out) {
  const int mode = THREAD_IN_COLUMN;
  if (mode >= modes) return;
  const int which = blockIdx.x / realizations, count = taps[which], start = start_frames[which];
  const size_t state = size_t(blockIdx.x) * modes + mode, setting = size_t(which) * modes + mode;
  const float* weights = coefficients + size_t(which) * depth * modes + mode;
  float* ring = history + size_t(blockIdx.x) * depth * modes + mode;

  float total = request[state];
  int slot = int(first_frame % depth);
  for (int step = 0; step < frames; ++step) {
    const long long frame = first_frame + step;
    const size_t at = size_t(step) * gridDim.x * modes + state;
    const bool starting = frame < start;
    const float gain =
        starting ? fminf(1.0f, 2.0f * (frame + 1) / start) * start_gains[setting] : gains[setting];
    total += gain * measurement[at] - leak * (command[at] - seen_command[at]);
    ring[size_t(slot) * modes] = total;
    if (!starting) {
      total *= weights[0];
      for (int tap = 1; tap < count; ++tap) {
        const int past = slot >= tap ? slot - tap : slot - tap + depth;
        total += weights[size_t(tap) * modes] * ring[size_t(past) * modes];
      }
    }
    out[at] = total;
    slot = slot + 1 < depth ? slot + 1 : 0;
  }
  request[state] = total;
}

// Each thread takes one mode, and one position of the Fourier vector with its four sectors.
extern "C" __global__ void predict_waves(
    long long first_frame, const float* __restrict__ seen, float gain,
    const float* __restrict__ coefficients, float* __restrict__ history,
    float* __restrict__ base_modes, float* __restrict__ base_waves, int frames, int realizations,
    int depth, int size, int modes, float* __restrict__ waves, float* __restrict__ out) {
  const int index = THREAD_IN_COLUMN;
  for (int step = 0; step < frames && index < modes; ++step) {
    const size_t at = (size_t(step) * gridDim.x + blockIdx.x) * modes + index;
    float& state = base_modes[size_t(blockIdx.x) * modes + index];
    out[at] = state += gain * (seen[at] - state);
  }
  if (index >= size) return;
  const float* weights = coefficients + size_t(blockIdx.x / realizations) * depth * 4 * size + index;
  float* ring = history + size_t(blockIdx.x) * depth * 4 * size + index;
  float* last = base_waves + size_t(blockIdx.x) * 4 * size + index;

  for (int step = 0; step < frames; ++step) {
    const size_t at = (size_t(step) * gridDim.x + blockIdx.x) * 4 * size + index;
    float open[4], base[4], sum[4] = {};
#pragma unroll
    for (int part = 0; part < 4; ++part) {
      open[part] = waves[at + part * size];
      base[part] = last[part * size] += gain * (open[part] - last[part * size]);
    }
    const int slot = int((first_frame + step) % depth);
    float* newest = ring + size_t(slot) * 4 * size;
    newest[0] = open[0] - open[3];
    newest[size] = -open[2] - open[1];
    newest[2 * size] = open[0] + open[3];
    newest[3 * size] = open[1] - open[2];
    for (int tap = 0; tap < depth; ++tap) {
      const float* own = weights + size_t(tap) * 4 * size;
      const float* past = ring + size_t(slot >= tap ? slot - tap : slot - tap + depth) * 4 * size;
#pragma unroll
      for (int side = 0; side < 4; side += 2) {
        const float a = own[side * size], b = own[(side + 1) * size];
        const float x = past[side * size], y = past[(side + 1) * size];
        sum[side] += a * x - b * y;
        sum[side + 1] += a * y + b * x;
      }
    }
    waves[at] = 0.5f * (sum[0] + sum[2]) - base[0];
    waves[at + size] = 0.5f * (sum[3] - sum[1]) - base[1];
    waves[at + 2 * size] = -0.5f * (sum[1] + sum[3]) - base[2];
    waves[at + 3 * size] = 0.5f * (sum[2] - sum[0]) - base[3];
  }
}
