"""The CPU back end of the Fourier operators. Each band of the grid is transformed while it is in the cache."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from learnfbp.operators.fourier import (
    ACROSS,
    PLACES,
    SHIFT,
    TAPS,
    WEIGHT,
    WEIGHTS,
    FourierRays,
    grid_for,
    steps_on_grid,
)
from learnfbp.operators.kernels.spreading import (
    BAND,
    LANES,
    MARGIN,
    ROWS,
    Factors,
    Terms,
    apply_factors,
    exchange,
    fold,
)
from learnfbp.operators.threads import run_jobs

_JOB_VALUES = 2**16  # In the views or lines that are transformed together, so that they stay in the L2 cache.


@lru_cache(maxsize=2)
def _vector_weights(dtype: np.dtype) -> np.ndarray:
    table = np.zeros((PLACES, 2, LANES), dtype)
    table[..., : 2 * TAPS] = np.stack([WEIGHTS[:-1], np.diff(WEIGHTS, axis=0)], axis=1).repeat(2, axis=-1)
    return table.ravel()


def _in_runs(work: Callable[[slice], None], count: int, length: int) -> None:
    """Call `work` on runs of `count` rows of `length` values. The runs do not depend on the number of threads."""
    step = max(8, _JOB_VALUES // length // 8 * 8)
    run_jobs(work, [slice(start, min(start + step, count)) for start in range(0, count, step)])


class _Transform:
    """Projects or back-projects one slice at a time."""

    def __init__(self, rays: FourierRays, dtype: np.dtype) -> None:
        self._rays, self._real, self._complex = rays, dtype, np.result_type(dtype, np.complex64)
        self._side, correction = grid_for(rays.size)
        self._correction, self._table = correction.astype(dtype), rays.table.numpy()
        steps, self._is_turned = steps_on_grid(rays.table, self._side, rays.length).numpy(), self._table[:, ACROSS] < 0
        steps[self._is_turned, :2] *= -1
        self._terms = Terms(steps, _vector_weights(dtype), self._side)
        self._band_count = self._side // 2 // BAND + 1
        # The image's second half comes first in an FFT's result.
        half = rays.size // 2
        self._halves = (slice(half, None), slice(rays.size - half)), (slice(half), slice(self._side - half, self._side))

    def _factors(self, gains: np.ndarray, views: slice) -> Factors:
        gains = np.array(np.broadcast_to(gains, (len(self._table), gains.shape[1]))[views], self._real, order="C")
        return Factors(
            gains, self._table[views, WEIGHT].copy(), self._table[views, SHIFT].copy(), self._is_turned[views]
        )

    def _new_band(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a band with its margins, and its grid without them."""
        band = np.zeros((ROWS, self._side + 2 * MARGIN), self._complex)
        return band, band[:, MARGIN:-MARGIN]

    def back_project(self, sinogram: np.ndarray, image: np.ndarray) -> None:
        """Fill `image`."""
        size, length, side = self._rays.size, self._rays.length, self._side
        spectra = np.empty((len(sinogram), length + 2), self._real)
        bands = np.empty((self._band_count, ROWS, size), self._complex)
        # An inverse real FFT counts the frequencies at the ends once, and the others twice. That of the lines does too.
        gains = (self._rays.gains.numpy() / length).astype(self._real)
        gains[:, [0, -1]] /= 2

        def from_views(views: slice) -> None:
            transformed = scipy.fft.rfft(sinogram[views], length).view(self._real)
            apply_factors(transformed, spectra[views], self._factors(gains, views), False)

        def through_band(number: int) -> None:
            band, grid = self._new_band()
            exchange(spectra.ravel(), band.view(self._real).ravel(), number, self._terms, False)
            grid[:, :MARGIN] += band[:, -MARGIN:]
            grid[:, -MARGIN:] += band[:, :MARGIN]
            transformed = scipy.fft.ifft(grid, norm="forward", overwrite_x=True)
            for there, here in self._halves:
                bands[number, :, there] = transformed[:, here]

        def to_lines(lines: slice) -> None:
            halves = np.zeros((lines.stop - lines.start, side // 2 + 1), self._complex)
            fold(bands, halves, lines.start, False)
            halves[:, [0, -1]] *= 2
            transformed = scipy.fft.irfft(halves, side, norm="forward", overwrite_x=True)
            for there, here in self._halves:
                np.multiply(transformed[:, here], self._correction[there], out=image[lines, there])
            image[lines] *= self._correction[lines, None]

        _in_runs(from_views, len(sinogram), length)
        run_jobs(through_band, range(self._band_count))
        _in_runs(to_lines, size, side)

    def project(self, image: np.ndarray, sinogram: np.ndarray) -> None:
        """Fill `sinogram`."""
        size, length, side = self._rays.size, self._rays.length, self._side
        spectra = np.zeros((len(sinogram), length + 2), self._real)
        bands = np.empty((self._band_count, ROWS, size), self._complex)
        gains = self._rays.gains.numpy().astype(self._real)

        def from_lines(lines: slice) -> None:
            padded = np.zeros((lines.stop - lines.start, side), self._real)
            for there, here in self._halves:
                padded[:, here] = image[lines, there] * self._correction[there] * self._correction[lines, None]
            fold(bands, scipy.fft.rfft(padded), lines.start, True)

        def through_band(number: int) -> None:
            band, grid = self._new_band()
            for there, here in self._halves:
                grid[:, here] = bands[number, :, there]
            grid[:] = scipy.fft.fft(grid)
            band[:, -MARGIN:], band[:, :MARGIN] = grid[:, :MARGIN], grid[:, -MARGIN:]
            exchange(spectra.ravel(), band.view(self._real).ravel(), number, self._terms, True)

        def to_views(views: slice) -> None:
            weighted = np.empty_like(spectra[views])
            apply_factors(spectra[views], weighted, self._factors(gains, views), True)
            sinogram[views] = scipy.fft.irfft(weighted.view(self._complex), length)[:, : sinogram.shape[1]]

        _in_runs(from_lines, size, side)
        run_jobs(through_band, range(self._band_count))
        _in_runs(to_views, len(sinogram), length)


def _apply(source: Tensor, rays: FourierRays, forward: bool) -> Tensor:
    arrays = source.numpy(force=True)
    result = np.empty((len(arrays), *(rays.sinogram_shape if forward else (rays.size, rays.size))), arrays.dtype)
    transform = _Transform(rays, arrays.dtype)
    one = transform.project if forward else transform.back_project
    # Each thread takes whole slices while there are enough. The threads share the work of each remaining slice.
    shared = len(arrays) - len(arrays) % torch.get_num_threads()
    run_jobs(lambda index: one(arrays[index], result[index]), range(shared))
    for index in range(shared, len(arrays)):
        one(arrays[index], result[index])
    return torch.from_numpy(result)


def project(images: Tensor, rays: FourierRays) -> Tensor:
    """Project a batch with shape (batch, N, N)."""
    return _apply(images, rays, forward=True)


def back_project(sinograms: Tensor, rays: FourierRays) -> Tensor:
    """Back-project a batch with shape (batch, views, cells)."""
    return _apply(sinograms, rays, forward=False)
