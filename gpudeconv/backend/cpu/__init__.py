"""The CPU back end: NumPy, SciPy's FFT and Numba."""
