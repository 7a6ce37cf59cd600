"""Guess which interpolation reconstructs faster."""

from learnfbp.geometry import Geometry

# Nanoseconds of one core. Only their ratios matter. `scripts/benchmark.py --only crossover` checks them.
_DIRECT_ALONE, _DIRECT_IN_BATCH = 0.3, 0.175  # For a pixel and a view.
_FOURIER_PIXEL, _FOURIER_SAMPLE, _FOURIER_SLICE = 19, 22, 3e6
_BATCH = 16  # Slices that fill the batch kernel's vectors.


def faster_interpolation(geometry: Geometry, slices: int) -> str:
    """Return `fourier` or `linear`. The answer depends on the sizes alone, so it is the same on every machine."""
    if geometry.has_source:
        return "linear"
    pixels, samples = geometry.image_size**2, geometry.views * max(geometry.detectors, geometry.reach)
    direct = pixels * geometry.views * (_DIRECT_IN_BATCH if slices >= _BATCH else _DIRECT_ALONE)
    return "fourier" if _FOURIER_SLICE + _FOURIER_PIXEL * pixels + _FOURIER_SAMPLE * samples < direct else "linear"
