// The element-wise steps of the loop's serial part.
// One block column per (case, realization); one thread per mode, which takes the frames in order.

extern "C" __global__ void sense(
    const float* __restrict__ turbulence, const float* __restrict__ noise,
    const float* __restrict__ noise_rms, const float* __restrict__ seen_command, int is_first,
    int frames, int realizations, int modes, float* __restrict__ previous,
    float* __restrict__ out) {
  const int mode = blockIdx.y * blockDim.x + threadIdx.x;
  if (mode >= modes) return;
  const float rms = noise_rms[blockIdx.x];
  const size_t state = size_t(blockIdx.x) * modes + mode;
  size_t shared = size_t(blockIdx.x % realizations) * modes + mode, own = state;

  float last = is_first ? turbulence[shared] - seen_command[own] : previous[state];
  for (int frame = 0; frame < frames; ++frame) {
    const float residual = turbulence[shared] - seen_command[own];
    out[own] = 0.5f * (residual + last) + rms * noise[shared];
    last = residual;
    shared += size_t(realizations) * modes;
    own += size_t(gridDim.x) * modes;
  }
  previous[state] = last;
}

extern "C" __global__ void filter_modes(
    long long first_frame, const float* __restrict__ measurement, const float* __restrict__ command,
    const float* __restrict__ seen_command, float leak, const float* __restrict__ gains,
    const float* __restrict__ coefficients, const int* __restrict__ taps,
    const float* __restrict__ start_gains, const int* __restrict__ start_frames,
    float* __restrict__ history, float* __restrict__ request, int frames, int realizations,
    int depth, int modes, float* __restrict__ out) {
  const int mode = blockIdx.y * blockDim.x + threadIdx.x;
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
