// Shared by every kernel. NVRTC has no standard headers, so none is included.
// Volumes are C-contiguous (z, y, x). An axis fits an int; a flat index needs 64 bits.
#ifndef GPUDECONV_COMMON_CUH
#define GPUDECONV_COMMON_CUH

#ifndef REAL
#define REAL float
#endif
typedef REAL real;
typedef long long index_t;

#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK)
// Asking for two blocks a multiprocessor leaves float64 enough registers not to spill.
#define WIDE_KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, sizeof(real) == 8 ? 2 : 3)
#define HELPER __device__ __forceinline__

// backend/cuda/launch.py has the same block shapes, and backend/base.py the same TINY.
#define BLOCK 256
#define TILE_X 32
#define TILE_Y 8
#define TINY real(1e-12)

HELPER real larger(real a, real b) { return a > b ? a : b; }
HELPER real smaller(real a, real b) { return a < b ? a : b; }

// For a launch of one thread an element.
HELPER index_t flat_index() { return index_t(blockIdx.x) * BLOCK + threadIdx.x; }

// Brings a position into [0, size), by wrapping or by reflection (c b a | a b c).
HELPER int fold(int position, int size, int periodic) {
    if (position >= 0 && position < size) return position;
    const int period = periodic ? size : 2 * size;
    position %= period;
    if (position < 0) position += period;
    return position < size ? position : period - 1 - position;
}

// For a launch of one block a tile. A warp runs along x, so its accesses are coalesced.
// Tiles are numbered along blockIdx.x alone, as the other two stop at 65535.
struct Voxel {
    int z, y, x;
};

HELPER Voxel tile_voxel(int ny, int nx) {
    const unsigned across = (nx + TILE_X - 1) / TILE_X, down = (ny + TILE_Y - 1) / TILE_Y;
    const unsigned strip = blockIdx.x / across;
    return {int(strip / down), int(strip % down * TILE_Y + threadIdx.y),
            int(blockIdx.x % across * TILE_X + threadIdx.x)};
}

HELPER index_t offset(int z, int y, int x, int ny, int nx) {
    return (index_t(z) * ny + y) * nx + x;
}

#endif
