// Moving a volume onto another grid. `Backend` in backend/base.py describes each kernel.
#include "common.cuh"

// One thread an output element. The arrays are (outer, position along the axis, inner).
KERNEL resample(real* __restrict__ out, const real* __restrict__ in, const int* __restrict__ starts,
                const int* __restrict__ sources, const real* __restrict__ weights, int out_length,
                int in_length, index_t inner, index_t size) {
    const index_t i = flat_index();
    if (i >= size) return;
    const index_t line = i / inner, first = line / out_length * in_length * inner + i % inner;
    const int position = int(line % out_length);
    real total = 0;
    for (int k = starts[position]; k < starts[position + 1]; ++k)
        total += weights[k] * in[first + sources[k] * inner];
    out[i] = total;
}

// A single plane, linear interpolation, Keys' cubic, or the cubic spline through six voxels.
HELPER real tap_weight(int taps, real distance) {
    const real d = fabs(distance);
    if (taps <= 2) return taps == 1 ? real(1) : 1 - d;
    if (taps == 6) {
        const real t = d < 1 ? d : d < 2 ? d - 1 : d - 2;
        if (d < 1) return (((247 * t - 453) * t - 3) * t + 209) * real(1.0 / 209);
        return (d < 2 ? -6 : 1) * ((19 * t - 45) * t + 26) * t * real(1.0 / 209);
    }
    return d < 1 ? (real(1.5) * d - real(2.5)) * d * d + 1 : real(-0.5) * (d - 1) * (d - 2) * (d - 2);
}

HELPER int clamped(int position, int size) {
    return position < 0 ? 0 : position < size ? position : size - 1;
}

HELPER real mapped(const real* row, const Voxel& v, real shift, int size) {
    const real position = row[0] * v.z + row[1] * v.y + row[2] * v.x + row[3] + shift;
    return smaller(larger(position, real(0)), real(size - 1));
}

// One thread a voxel of `view`. The adjoint adds into `scene`, so its rounding varies between runs.
WIDE_KERNEL warp(real* view, real* scene, const real* __restrict__ matrix,
            const real* __restrict__ shifts, int shifted, int taps, int adjoint, int nz, int ny,
            int nx, int scene_nz, int scene_ny, int scene_nx) {
    const Voxel v = tile_voxel(ny, nx);
    if (v.y >= ny || v.x >= nx) return;
    const index_t i = offset(v.z, v.y, v.x, ny, nx), size = index_t(nz) * ny * nx;
    const real z = mapped(matrix, v, shifted ? shifts[i] : real(0), scene_nz);
    const real y = mapped(matrix + 4, v, shifted ? shifts[i + size] : real(0), scene_ny);
    const real x = mapped(matrix + 8, v, shifted ? shifts[i + 2 * size] : real(0), scene_nx);
    const int deep = scene_nz > 1 ? taps : 1;
    const real back = real(0.5) * (taps - 2);
    const int z0 = deep > 1 ? int(floor(z - back)) : 0;
    const int y0 = int(floor(y - back)), x0 = int(floor(x - back));
    real total = adjoint ? view[i] : real(0);
#pragma unroll 1
    for (int a = z0; a < z0 + deep; ++a)
#pragma unroll 1
        for (int b = y0; b < y0 + taps; ++b) {
            const real across = tap_weight(deep, z - a) * tap_weight(taps, y - b);
            real* row = scene + offset(clamped(a, scene_nz), clamped(b, scene_ny), 0, scene_ny, scene_nx);
#pragma unroll 1
            for (int c = x0; c < x0 + taps; ++c) {
                const real weight = across * tap_weight(taps, x - c);
                if (adjoint) atomicAdd(row + clamped(c, scene_nx), weight * total);
                else total += weight * row[clamped(c, scene_nx)];
            }
        }
    if (!adjoint) view[i] = total;
}
