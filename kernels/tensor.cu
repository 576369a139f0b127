// Gradients, and the structure and diffusion tensors (Persch 2013, equations 18 to 20).
// A tensor is six volumes: zz, yy, xx, zy, zx, yx. kz, ky and kx are 1 / spacing.
#include "common.cuh"

// Eigenvalues closer than this, relatively, share their diffusivities. The fibre tensor jumps
// where the two smallest cross, and rounding must not decide on which side a voxel falls.
#define TIE 1e-3

struct Vector {
    real z, y, x;
};
struct Symmetric {
    real zz, yy, xx, zy, zx, yx;
};

// The values one voxel away, in the direction `step`, along each axis.
HELPER Vector neighbours(const real* __restrict__ u, Voxel v, int step, int periodic, int nz,
                         int ny, int nx) {
    return {u[offset(fold(v.z + step, nz, periodic), v.y, v.x, ny, nx)],
            u[offset(v.z, fold(v.y + step, ny, periodic), v.x, ny, nx)],
            u[offset(v.z, v.y, fold(v.x + step, nx, periodic), ny, nx)]};
}

KERNEL add_gradient_energy(real* __restrict__ total, const real* __restrict__ u, int overwrite,
                           real kz, real ky, real kx, int periodic, int nz, int ny, int nx) {
    const Voxel v = tile_voxel(ny, nx);
    if (v.y >= ny || v.x >= nx) return;
    const index_t here = offset(v.z, v.y, v.x, ny, nx);
    real energy = overwrite ? real(0) : total[here];
#pragma unroll
    for (int step = -1; step <= 1; step += 2) {
        const Vector n = neighbours(u, v, step, periodic, nz, ny, nx);
        const real z = kz * (n.z - u[here]), y = ky * (n.y - u[here]), x = kx * (n.x - u[here]);
        energy += real(0.5) * (z * z + y * y + x * x);
    }
    total[here] = energy;
}

KERNEL add_structure(real* __restrict__ tensor, const real* __restrict__ u, int overwrite, real kz,
                     real ky, real kx, int periodic, int nz, int ny, int nx) {
    const Voxel v = tile_voxel(ny, nx);
    if (v.y >= ny || v.x >= nx) return;
    const Vector back = neighbours(u, v, -1, periodic, nz, ny, nx);
    const Vector on = neighbours(u, v, 1, periodic, nz, ny, nx);
    const real half = real(0.5);
    const real z = half * kz * (on.z - back.z), y = half * ky * (on.y - back.y),
               x = half * kx * (on.x - back.x);
    const real products[6] = {z * z, y * y, x * x, z * y, z * x, y * x};
#pragma unroll
    for (int part = 0; part < 6; ++part) {
        const index_t i = part * offset(nz, 0, 0, ny, nx) + offset(v.z, v.y, v.x, ny, nx);
        tensor[i] = overwrite ? products[part] : tensor[i] + products[part];
    }
}

// a' M b
HELPER real form(Symmetric m, Vector a, Vector b) {
    return a.z * (m.zz * b.z + m.zy * b.y + m.zx * b.x) +
           a.y * (m.zy * b.z + m.yy * b.y + m.yx * b.x) +
           a.x * (m.zx * b.z + m.yx * b.y + m.xx * b.x);
}

struct Lone {
    Vector v;
    bool largest;   // else it is the smallest
    real distinct;  // 0 if all three eigenvalues tie, 1 once they are clearly apart
};

// On a fibre two eigenvalues nearly tie, and the closed form loses half its digits on those two.
// The third is always well conditioned, so only that one is taken from the cubic.
HELPER Lone lone_eigenvector(Symmetric j) {
    // Shift and scale until the characteristic polynomial is x^3 - 3 x - determinant.
    const real tiny = real(1e-18), mean = (j.zz + j.yy + j.xx) * real(1.0 / 3);
    real unit = 1 / (mean + tiny);
    real a = (j.zz - mean) * unit, b = (j.yy - mean) * unit, c = (j.xx - mean) * unit;
    real d = j.zy * unit, e = j.zx * unit, f = j.yx * unit;
    const real spread =
        sqrt((a * a + b * b + c * c) * real(1.0 / 6) + (d * d + e * e + f * f) * real(1.0 / 3));
    unit = 1 / (spread + tiny);
    a *= unit, b *= unit, c *= unit, d *= unit, e *= unit, f *= unit;

    // Its root of greatest size lies in [sqrt 3, 2]: a parabola, then two Newton steps.
    const real determinant = a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e);
    const real size = smaller(fabs(determinant), 2);
    real root = real(1.7320508) + size * (real(0.1594) - real(0.0128) * size);
#pragma unroll
    for (int step = 0; step < 2; ++step)
        root = (2 * root * root * root + size) / (3 * (root * root - 1));
    if (determinant < 0) root = -root;

    // Every column of the adjugate of (matrix - root) lies along the eigenvector: take the longest.
    a -= root, b -= root, c -= root;
    const real zz = b * c - f * f, yy = a * c - e * e, xx = a * b - d * d;
    const real zy = e * f - d * c, zx = d * f - e * b, yx = d * e - a * f;
    Vector v = zz >= yy ? Vector{zz, zy, zx} : Vector{zy, yy, yx};
    if (xx > larger(zz, yy)) v = {zx, yx, xx};
    unit = 1 / sqrt(v.z * v.z + v.y * v.y + v.x * v.x);
    return {{v.z * unit, v.y * unit, v.x * unit}, determinant >= 0,
            smaller(spread * real(1 / TIE), 1)};
}

HELPER real charbonnier(real eigenvalue, real scale) {
    return 1 / sqrt(1 + scale * larger(eigenvalue, 0));
}

KERNEL diffusion_tensor(real* __restrict__ tensor, real contrast, int fibre, int planar,
                        index_t size) {
    const index_t i = flat_index();
    if (i >= size) return;
    real* const t = tensor + i;
    const Symmetric j = {t[0], t[size], t[2 * size], t[3 * size], t[4 * size], t[5 * size]};
    const Lone found = planar ? Lone{{1, 0, 0}, true, 1} : lone_eigenvector(j);
    const Vector v = found.v;

    // The other two eigenvalues are those of a 2 x 2 matrix, in any frame p, q at right angles to v.
    const real sign = v.x >= 0 ? real(1) : real(-1), k = -1 / (sign + v.x);
    const Vector p = {1 + sign * v.z * v.z * k, sign * v.z * v.y * k, -sign * v.z};
    const Vector q = {v.z * v.y * k, sign + v.y * v.y * k, -v.y};
    const real half = real(0.5), pp = form(j, p, p), qq = form(j, q, q), middle = half * (pp + qq);
    real skew = half * (pp - qq), pq = form(j, p, q);
    const real gap = sqrt(skew * skew + pq * pq), scale = 1 / (contrast * contrast);

    const real lone = fibre && !found.largest ? real(1) : charbonnier(form(j, v, v), scale);
    const real upper = charbonnier(middle + gap, scale);
    const real lower = fibre && found.largest ? real(1) : charbonnier(middle - gap, scale);

    // D = level I + excess v v' + turn (skew (p p' - q q') + pq (p q' + q p'))
    real level = half * (upper + lower), excess = lone - level;
    const real turn = found.distinct * half * (upper - lower) /
                      larger(gap, real(TIE) * fabs(middle) + real(1e-18));
    level += (1 - found.distinct) * excess * real(1.0 / 3);
    excess *= found.distinct, skew *= turn, pq *= turn;
    const Vector w = {excess * v.z, excess * v.y, excess * v.x};
    const Vector r = {skew * p.z + pq * q.z, skew * p.y + pq * q.y, skew * p.x + pq * q.x};
    const Vector s = {pq * p.z - skew * q.z, pq * p.y - skew * q.y, pq * p.x - skew * q.x};
    t[0] = level + w.z * v.z + r.z * p.z + s.z * q.z;
    t[size] = level + w.y * v.y + r.y * p.y + s.y * q.y;
    t[2 * size] = level + w.x * v.x + r.x * p.x + s.x * q.x;
    t[3 * size] = w.z * v.y + r.z * p.y + s.z * q.y;
    t[4 * size] = w.z * v.x + r.z * p.x + s.z * q.x;
    t[5 * size] = w.y * v.x + r.y * p.x + s.y * q.x;
}
