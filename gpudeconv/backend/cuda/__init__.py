"""The CUDA back end: CuPy, cuFFT and the sources in kernels/."""
