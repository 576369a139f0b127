// One pass of a separable filter, as the structure tensor needs for its two Gaussians.
#include "common.cuh"

// Whichever the axis, a warp reads consecutive x, and the taps' overlap is served by the cache.
KERNEL smooth_axis(real* __restrict__ out, const real* __restrict__ in,
                   const real* __restrict__ taps, int radius, int axis, int periodic, int nz,
                   int ny, int nx) {
    const Voxel v = tile_voxel(ny, nx);
    if (v.y >= ny || v.x >= nx) return;
    const index_t here = offset(v.z, v.y, v.x, ny, nx);
    const index_t stride = axis == 0 ? index_t(ny) * nx : axis == 1 ? nx : 1;
    const int position = axis == 0 ? v.z : axis == 1 ? v.y : v.x;
    const int size = axis == 0 ? nz : axis == 1 ? ny : nx;
    real total = 0;
    for (int t = -radius; t <= radius; ++t)
        total += taps[t + radius] * in[here + (fold(position + t, size, periodic) - position) * stride];
    out[here] = total;
}
