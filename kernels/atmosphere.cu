// Shifts layers of turbulence by fractions of a pixel and sums them.

// A column of blocks runs along the grid's y, and goes on along its z.
#define THREAD_IN_COLUMN ((blockIdx.z * gridDim.y + blockIdx.y) * blockDim.x + threadIdx.x)

constexpr int strip = 4;  // rows per thread: they share seven rows of coefficients, not sixteen

// One block column per (frame, realization); one thread per (strip, x).
extern "C" __global__ void shift_and_sum(
    const float* __restrict__ patches, const int* __restrict__ cells,
    const float* __restrict__ weights, int realizations, int layers, int height, int pitch,
    int pixels, int width, float* __restrict__ out) {
  const int index = THREAD_IN_COLUMN;
  const int top = index / width * strip, x = index % width;
  if (top >= pixels || x >= pixels) return;
  const int frame = blockIdx.x / realizations, realization = blockIdx.x % realizations;

  float total[strip] = {};
  for (int layer = 0; layer < layers; ++layer) {
    const size_t entry = size_t(frame) * layers + layer;
    const float* along_y = weights + 8 * entry;
    const float* along_x = along_y + 4;
    const size_t first_row = (size_t(realization) * layers + layer) * height + cells[2 * entry] + top;
    const float* source = patches + first_row * pitch + cells[2 * entry + 1] + x;
    float line[strip + 3];
#pragma unroll
    for (int row = 0; row < strip + 3; ++row) {
      line[row] = 0;
      if (top + row >= pixels + 3) continue;
#pragma unroll
      for (int tap = 0; tap < 4; ++tap) line[row] += along_x[tap] * source[row * pitch + tap];
    }
#pragma unroll
    for (int row = 0; row < strip; ++row) {
#pragma unroll
      for (int tap = 0; tap < 4; ++tap) total[row] += along_y[tap] * line[row + tap];
    }
  }
#pragma unroll
  for (int row = 0; row < strip; ++row) {
    if (top + row < pixels) out[(size_t(blockIdx.x) * pixels + top + row) * width + x] = total[row];
  }
}
