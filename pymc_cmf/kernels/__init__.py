"""Compiled numerical kernels: arrays in, arrays out, and no PyMC."""
