// Gaussian noise as a function of position: Philox4x32-10 (Salmon et al. 2011) and Box-Muller.

// A column of blocks runs along the grid's y, and goes on along its z.
#define THREAD_IN_COLUMN ((blockIdx.z * gridDim.y + blockIdx.y) * blockDim.x + threadIdx.x)

constexpr int group = 32;  // a counter gives four columns, this far apart, so a warp writes in runs

// One block column per (key, row); one thread per counter.
__device__ inline void fill_row(
    const unsigned* keys, long long top, long long left, int rows, int columns, float* table) {
  const int index = THREAD_IN_COLUMN;
  const int skipped = int(left & (4 * group - 1));  // of the first span, which lie left of the table
  const long long first_span = (left - skipped) / (4 * group);
  const int first_column = index / group * 4 * group + index % group - skipped;
  if (first_column >= columns) return;
  const int key = blockIdx.x / rows;
  const long long row = top + blockIdx.x % rows;

  unsigned k0 = keys[2 * key], k1 = keys[2 * key + 1];
  unsigned word[4] = {unsigned(first_span * group + index), unsigned(row), unsigned(row >> 32), 0};
#pragma unroll
  for (int round = 0; round < 10; ++round) {
    const unsigned high0 = __umulhi(0xD2511F53u, word[0]), low0 = 0xD2511F53u * word[0];
    const unsigned high1 = __umulhi(0xCD9E8D57u, word[2]), low1 = 0xCD9E8D57u * word[2];
    word[0] = high1 ^ word[1] ^ k0;
    word[1] = low1;
    word[2] = high0 ^ word[3] ^ k1;
    word[3] = low0;
    k0 += 0x9E3779B9u;
    k1 += 0xBB67AE85u;
  }

  float* out = table + size_t(blockIdx.x) * columns;
#pragma unroll
  for (int pair = 0; pair < 4; pair += 2) {
    const float uniform = (float(word[pair] >> 1) + 0.5f) / 2147483648.0f;
    const float radius = sqrtf(fabsf(2.0f * logf(uniform)));
    float sine, cosine;
    sincospif(float(int(word[pair + 1])) / 2147483648.0f, &sine, &cosine);
    const int column = first_column + pair * group;
    if (column >= 0 && column < columns) out[column] = radius * cosine;
    if (column + group >= 0 && column + group < columns) out[column + group] = radius * sine;
  }
}

extern "C" __global__ void normal_table(
    const unsigned* __restrict__ keys, long long top, long long left, int rows, int columns,
    float* __restrict__ table) {
  fill_row(keys, top, left, rows, columns, table);
}

// The same, with a corner (y, x) for each key.
extern "C" __global__ void normal_windows(
    const unsigned* __restrict__ keys, const long long* __restrict__ corners, int rows, int columns,
    float* __restrict__ table) {
  const long long* corner = corners + 2 * (blockIdx.x / rows);
  fill_row(keys, corner[0], corner[1], rows, columns, table);
}
