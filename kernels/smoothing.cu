// A separable filter, as the structure tensor needs for its Gaussians: within planes, then along z.
#include "common.cuh"

#define ROWS 4  // a thread; backend/cuda/launch.py has the same number

// A block makes ROWS * TILE_Y rows of a tile. It filters TILE_Y rows at a time along x into shared
// memory and adds them to the rows that they reach, so any radius fits.
KERNEL smooth_planes(real* __restrict__ out, const real* __restrict__ in,
                     const real* __restrict__ taps_y, const real* __restrict__ taps_x, int radius_y,
                     int radius_x, int periodic, int ny, int nx) {
    __shared__ real lines[TILE_Y][TILE_X];
    const Voxel v = tile_voxel((ny + ROWS - 1) / ROWS, nx);
    const int own = threadIdx.y, top = (v.y - own) * ROWS;
    real totals[ROWS] = {};
#pragma unroll 1
    for (int first = -radius_y; first < ROWS * TILE_Y + radius_y; first += TILE_Y) {
        const real* const line = in + offset(v.z, fold(top + first + own, ny, periodic), 0, ny, nx);
        real total = 0;
#pragma unroll 1
        for (int t = -radius_x; t <= radius_x; ++t)
            total += taps_x[t + radius_x] * line[fold(v.x + t, nx, periodic)];
        lines[own][threadIdx.x] = total;
        __syncthreads();
#pragma unroll 1
        for (int k = 0; k < TILE_Y; ++k)
#pragma unroll
            for (int row = 0; row < ROWS; ++row) {
                const int t = first + k - (row * TILE_Y + own) + radius_y;
                if (t >= 0 && t <= 2 * radius_y) totals[row] += taps_y[t] * lines[k][threadIdx.x];
            }
        __syncthreads();
    }
#pragma unroll
    for (int row = 0; row < ROWS; ++row) {
        const int y = top + row * TILE_Y + own;
        if (y < ny && v.x < nx) out[offset(v.z, y, v.x, ny, nx)] = totals[row];
    }
}

// Planes that several outputs need are served by the cache.
KERNEL smooth_depth(real* __restrict__ out, const real* __restrict__ in,
                    const real* __restrict__ taps, int radius, int periodic, int nz, int ny, int nx) {
    // Consecutive blocks go along z, so that they find each other's planes there.
    const unsigned across = (nx + TILE_X - 1) / TILE_X, column = blockIdx.x / nz;
    const int z = blockIdx.x % nz;
    const int y = column / across * TILE_Y + threadIdx.y, x = column % across * TILE_X + threadIdx.x;
    if (y >= ny || x >= nx) return;
    real total = 0;
#pragma unroll 4
    for (int t = -radius; t <= radius; ++t)
        total += taps[t + radius] * in[offset(fold(z + t, nz, periodic), y, x, ny, nx)];
    out[offset(z, y, x, ny, nx)] = total;
}
