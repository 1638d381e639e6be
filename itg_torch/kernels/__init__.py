"""Numba and Triton inner loops: arrays in, arrays out. Kernels check no bounds."""
