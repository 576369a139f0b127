// out = div(D grad u), for a tensor of six volumes or a scalar diffusivity.
#include "stencil.cuh"

#define DIVERGENCE(name, full)                                                                   \
    WIDE_KERNEL name(real* __restrict__ out, const real* __restrict__ u, const real* __restrict__ d,  \
                real kz, real ky, real kx, int periodic, int nz, int ny, int nx) {               \
        march<full>(u, d, kz, ky, kx, periodic, nz, ny, nx, false,                               \
                    [=](index_t i, real, real flux, real) { out[i] = flux; });                   \
    }

DIVERGENCE(divergence_tensor, true)
DIVERGENCE(divergence_scalar, false)
