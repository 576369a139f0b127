// The 19-point stencil A u = div(D grad u), on voxels of unequal sides.
//
// A is minus the gradient of the energy: half the sum over voxels of g' D g, averaged over the
// eight gradients g that one-sided differences give. So it is symmetric, negative semi-definite
// and conserves the mean. Inside the volume it is the standard scheme (Persch 2016, Table 2.2).
// At a reflecting face the difference across the face is 0, which comes to mirroring u and D,
// with the sign of D's mixed entries turned.
//
// A block owns a tile of columns and marches along z. Three planes of u and the current plane
// of D stay in shared memory with a halo; D's neighbours along z stay in registers.
#ifndef GPUDECONV_STENCIL_CUH
#define GPUDECONV_STENCIL_CUH

#include "common.cuh"

#define MARCH 32  // planes a block; backend/cuda/launch.py has the same number
#define HALO_CELLS (2 * (TILE_X + 2) + 2 * TILE_Y)

enum Part { ZZ, YY, XX, ZY, ZX, YX };

// A cell of the shared tile, and the column of the volume that fills it.
struct Cell {
    int row, column;
    index_t source;
    real sign_y, sign_x;
};

HELPER real face_sign(int position, int size, int periodic) {
    return periodic || (position >= 0 && position < size) ? real(1) : real(-1);
}

HELPER Cell tile_cell(int row, int column, Voxel v, int periodic, int ny, int nx) {
    const int y = v.y - int(threadIdx.y) + row - 1, x = v.x - int(threadIdx.x) + column - 1;
    return {row, column, offset(0, fold(y, ny, periodic), fold(x, nx, periodic), ny, nx),
            face_sign(y, ny, periodic), face_sign(x, nx, periodic)};
}

// The halo's top and bottom rows come first, so that those loads are coalesced too.
HELPER Cell halo_cell(int n, Voxel v, int periodic, int ny, int nx) {
    const int width = TILE_X + 2, side = n - 2 * width;
    if (side < 0) return tile_cell(n / width * (TILE_Y + 1), n % width, v, periodic, ny, nx);
    return tile_cell(1 + side / 2, side % 2 * (TILE_X + 1), v, periodic, ny, nx);
}

// The entries of D whose neighbours along z are needed.
struct Axial {
    real zz, zy, zx;
};

template <bool FULL>
HELPER Axial load_axial(const real* __restrict__ d, index_t i, index_t size, real sign) {
    if (!FULL) return {d[i], 0, 0};
    return {d[i], sign * d[ZY * size + i], sign * d[ZX * size + i]};
}

// The weight of the link to a neighbour. There is none through a reflecting face.
HELPER real link(real here, real there, int neighbour, int size, int periodic) {
    const bool joined = periodic ? size > 1 : neighbour >= 0 && neighbour < size;
    return joined ? real(0.5) * (here + there) : real(0);
}

// Calls finish(index, u, A u, -diagonal of A) at each voxel. Without FULL, D is one scalar
// volume. kz, ky and kx are 1 / spacing. With `root`, u is the square root of what is given.
template <bool FULL, class Finish>
HELPER void march(const real* __restrict__ u, const real* __restrict__ d, real kz, real ky, real kx,
                  int periodic, int nz, int ny, int nx, bool root, Finish finish) {
    __shared__ real planes[3][TILE_Y + 2][TILE_X + 2];
    __shared__ real parts[FULL ? 6 : 1][TILE_Y + 2][TILE_X + 2];

    // Threads past the volume's edge stay, to fill their cells and to meet the barriers.
    const Voxel v = tile_voxel(ny, nx);
    const int r = threadIdx.y + 1, c = threadIdx.x + 1, rank = threadIdx.y * TILE_X + threadIdx.x;
    const bool has_halo = rank < HALO_CELLS;
    const Cell own = tile_cell(r, c, v, periodic, ny, nx);
    const Cell halo = halo_cell(has_halo ? rank : 0, v, periodic, ny, nx);
    const index_t area = index_t(ny) * nx, size = area * nz;
    const int first = v.z * MARCH, stop = first + MARCH < nz ? first + MARCH : nz;

    const auto value = [&](index_t i) { return root ? sqrt(u[i]) : u[i]; };
    const auto load_plane = [&](int slot, int z) {
        const index_t start = fold(z, nz, periodic) * area;
        planes[slot][r][c] = value(start + own.source);
        if (has_halo) planes[slot][halo.row][halo.column] = value(start + halo.source);
        return load_axial<FULL>(d, start + own.source, size, face_sign(z, nz, periodic));
    };
    const auto share = [&](Cell cell, index_t i, Axial axial) {
        if constexpr (FULL) {
            parts[YY][cell.row][cell.column] = d[YY * size + i];
            parts[XX][cell.row][cell.column] = d[XX * size + i];
            parts[ZY][cell.row][cell.column] = cell.sign_y * axial.zy;
            parts[ZX][cell.row][cell.column] = cell.sign_x * axial.zx;
            parts[YX][cell.row][cell.column] = cell.sign_y * cell.sign_x * d[YX * size + i];
        } else {
            parts[0][cell.row][cell.column] = axial.zz;
        }
    };

    int low = 0, mid = 1, top = 2;
    Axial below = load_plane(low, first - 1), here = load_plane(mid, first);
#pragma unroll 1
    for (int z = first; z < stop; ++z) {
        const Axial above = load_plane(top, z + 1);
        const index_t i = z * area + own.source, j = z * area + halo.source;
        share(own, i, here);
        if (has_halo) share(halo, j, load_axial<FULL>(d, j, size, 1));
        __syncthreads();

        if (v.y < ny && v.x < nx) {
            const auto &lo = planes[low], &at = planes[mid], &up = planes[top];
            const auto &yy = parts[FULL ? YY : 0], &xx = parts[FULL ? XX : 0];
            const real centre = at[r][c];
            const real z0 = kz * kz * link(here.zz, below.zz, z - 1, nz, periodic);
            const real z1 = kz * kz * link(here.zz, above.zz, z + 1, nz, periodic);
            const real y0 = ky * ky * link(yy[r][c], yy[r - 1][c], v.y - 1, ny, periodic);
            const real y1 = ky * ky * link(yy[r][c], yy[r + 1][c], v.y + 1, ny, periodic);
            const real x0 = kx * kx * link(xx[r][c], xx[r][c - 1], v.x - 1, nx, periodic);
            const real x1 = kx * kx * link(xx[r][c], xx[r][c + 1], v.x + 1, nx, periodic);
            real flux = z0 * (lo[r][c] - centre) + z1 * (up[r][c] - centre) +
                        y0 * (at[r - 1][c] - centre) + y1 * (at[r + 1][c] - centre) +
                        x0 * (at[r][c - 1] - centre) + x1 * (at[r][c + 1] - centre);
            if constexpr (FULL) {
                const auto &zy = parts[ZY], &zx = parts[ZX], &yx = parts[YX];
                const real quarter = real(0.25);
                flux += quarter * kz * ky *
                        (above.zy * (up[r + 1][c] - up[r - 1][c]) -
                         below.zy * (lo[r + 1][c] - lo[r - 1][c]) +
                         zy[r + 1][c] * (up[r + 1][c] - lo[r + 1][c]) -
                         zy[r - 1][c] * (up[r - 1][c] - lo[r - 1][c]));
                flux += quarter * kz * kx *
                        (above.zx * (up[r][c + 1] - up[r][c - 1]) -
                         below.zx * (lo[r][c + 1] - lo[r][c - 1]) +
                         zx[r][c + 1] * (up[r][c + 1] - lo[r][c + 1]) -
                         zx[r][c - 1] * (up[r][c - 1] - lo[r][c - 1]));
                flux += quarter * ky * kx *
                        (yx[r + 1][c] * (at[r + 1][c + 1] - at[r + 1][c - 1]) -
                         yx[r - 1][c] * (at[r - 1][c + 1] - at[r - 1][c - 1]) +
                         yx[r][c + 1] * (at[r + 1][c + 1] - at[r - 1][c + 1]) -
                         yx[r][c - 1] * (at[r + 1][c - 1] - at[r - 1][c - 1]));
            }
            finish(i, centre, flux, z0 + z1 + y0 + y1 + x0 + x1);
        }
        __syncthreads();  // the next round overwrites `parts` and the lowest plane

        const int freed = low;
        low = mid, mid = top, top = freed;
        below = here, here = above;
    }
}

#endif
