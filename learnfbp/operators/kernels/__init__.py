"""The CPU kernels, compiled by Numba. Nothing else in the package knows how they store or share their work."""
