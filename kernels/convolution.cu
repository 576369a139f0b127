// What a convolution needs around cuFFT's transforms of its planes.
#include "steps.cuh"

#define RUN 8  // backend/cuda/launch.py has the same number

struct alignas(2 * sizeof(real)) complex_t {
    real re, im;
};

// Along z, a line has the value sum over j of tap[j] * in[planes[q + j]] at its place q, where a
// plane of -1 is dark. The taps are `transfer` backwards, or for the adjoint its conjugate.
//
// A run makes RUN consecutive places from a sliding window in registers. Its row of `runs` has its
// first place, its first and its last tap plus one, and for each place the plane p of `out` that it
// sets, or -2 - p to add to it, or -1. Worker w does the runs from starts[w] to starts[w + 1].
// A block has `lanes` frequencies, and the rest of its threads are workers, who share their loads.
WIDE_KERNEL convolve_depth(complex_t* __restrict__ out, const complex_t* __restrict__ in,
                           const complex_t* __restrict__ transfer, const int* __restrict__ planes,
                           const int* __restrict__ runs, const int* __restrict__ starts,
                           int adjoint, int taps, int workers, int lanes, index_t area) {
    const unsigned together = BLOCK / lanes, teams = (workers + together - 1) / together;
    const int worker = blockIdx.x % teams * together + threadIdx.x / lanes;
    const index_t i = index_t(blockIdx.x / teams) * lanes + threadIdx.x % lanes;
    if (worker >= workers || i >= area) return;
    const auto load = [&](int place) {
        const int plane = planes[place];
        return plane < 0 ? complex_t{0, 0} : in[plane * area + i];
    };
#pragma unroll 1
    for (int number = starts[worker]; number < starts[worker + 1]; ++number) {
        const int* const run = runs + number * (3 + RUN);
        const int place = run[0], first = run[1], stop = run[2];
        complex_t window[RUN], totals[RUN];
#pragma unroll
        for (int r = 0; r < RUN; ++r) {
            totals[r] = {0, 0};
            window[r] = r ? load(place + first + r - 1) : totals[r];
        }
#pragma unroll 8
        for (int j = first; j < stop; ++j) {
#pragma unroll
            for (int r = 0; r + 1 < RUN; ++r) window[r] = window[r + 1];
            window[RUN - 1] = load(place + j + RUN - 1);
            const complex_t tap = transfer[(adjoint ? j : taps - 1 - j) * area + i];
            const real re = tap.re, im = adjoint ? -tap.im : tap.im;
#pragma unroll
            for (int r = 0; r < RUN; ++r) {
                totals[r].re = totals[r].re + re * window[r].re - im * window[r].im;
                totals[r].im = totals[r].im + re * window[r].im + im * window[r].re;
            }
        }
#pragma unroll
        for (int r = 0; r < RUN; ++r) {
            const int target = run[3 + r];
            if (target == -1) continue;
            complex_t* const sum = out + (target < 0 ? -2 - target : target) * area + i;
            const complex_t before = target < 0 ? *sum : complex_t{0, 0};
            *sum = {before.re + totals[r].re, before.im + totals[r].im};
        }
    }
}

// Each voxel of `out` becomes the sum of the voxels of the same plane of `in` that two tables list
// for it, one table an axis. Position p has the entries table[table[p]] up to table[table[p + 1]].
// With no entry this pads, with one it crops or extends, and with several it folds a boundary back.
KERNEL gather(real* __restrict__ out, const real* __restrict__ in, const int* __restrict__ rows,
              const int* __restrict__ columns, int in_ny, int in_nx, int ny, int nx) {
    const Voxel v = tile_voxel(ny, nx);
    if (v.y >= ny || v.x >= nx) return;
    real total = 0;
#pragma unroll 1
    for (int j = rows[v.y]; j < rows[v.y + 1]; ++j)
#pragma unroll 1
        for (int i = columns[v.x]; i < columns[v.x + 1]; ++i)
            total += in[offset(v.z, rows[j], columns[i], in_ny, in_nx)];
    out[offset(v.z, v.y, v.x, ny, nx)] = total;
}

// As `residual`, for data in the corner of planes that are ny by nx. The rest becomes 0.
KERNEL padded_residual(real* __restrict__ blurred, const real* __restrict__ data, real background,
                       real least, int data_ny, int data_nx, int ny, int nx) {
    const Voxel v = tile_voxel(ny, nx);
    if (v.y >= ny || v.x >= nx) return;
    real* const value = blurred + offset(v.z, v.y, v.x, ny, nx);
    const bool inside = v.y < data_ny && v.x < data_nx;
    const real datum = inside ? data[offset(v.z, v.y, v.x, data_ny, data_nx)] : real(-1);
    *value = datum >= 0 ? relative_residual(*value + background, datum, least) : real(0);
}
