// What a convolution needs around its two cuFFT calls.
#include "common.cuh"

struct alignas(2 * sizeof(real)) complex_t {
    real re, im;
};

// spectrum *= transfer, or its conjugate for a sign of -1.
KERNEL multiply_spectrum(complex_t* __restrict__ spectrum, const complex_t* __restrict__ transfer,
                         real sign, index_t size) {
    const index_t i = flat_index();
    if (i >= size) return;
    const complex_t a = spectrum[i], b = transfer[i];
    const real im = sign * b.im;
    spectrum[i] = {a.re * b.re - a.im * im, a.re * im + a.im * b.re};
}

// Each voxel of `out` becomes the sum of the voxels of `in` that three tables list for it, one
// table an axis. Position p has the entries table[table[p]] up to table[table[p + 1]]. With no
// entry this pads, with one it crops or extends, and with several it folds a boundary back.
KERNEL gather(real* __restrict__ out, const real* __restrict__ in, const int* __restrict__ planes,
              const int* __restrict__ rows, const int* __restrict__ columns, int in_ny, int in_nx,
              int ny, int nx) {
    const Voxel v = tile_voxel(ny, nx);
    if (v.y >= ny || v.x >= nx) return;
    real total = 0;
#pragma unroll 1
    for (int k = planes[v.z]; k < planes[v.z + 1]; ++k)
#pragma unroll 1
        for (int j = rows[v.y]; j < rows[v.y + 1]; ++j)
#pragma unroll 1
            for (int i = columns[v.x]; i < columns[v.x + 1]; ++i)
                total += in[offset(planes[k], rows[j], columns[i], in_ny, in_nx)];
    out[offset(v.z, v.y, v.x, ny, nx)] = total;
}
