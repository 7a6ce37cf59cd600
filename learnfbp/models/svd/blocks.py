"""The blocks of A A^T, where A takes functions on a disc to their line integrals, averaged over each cell.

On a disc of radius R, the orthonormal Zernike function of degree n and angular frequency m = -n, -n + 2, ..., n has
the integral c_n(s) exp(i m t) along the line x cos t + y sin t = s, with

    c_n(s) = 2 sin((n + 1) arccos(s / R)) / sqrt(pi (n + 1)).

A A^T is the sum of the outer products of these sinograms. K views that are evenly spread over a full circle cannot
tell m from m + K. So a Fourier transform over the views leaves one block for each frequency q, from the terms with
m = q modulo K. All lengths here are in cells at the axis.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

# The sum stops at this multiple of the degree that the cells resolve. The cells average most of the rest away.
_DEGREES_OVER_RESOLVED = 3


def resolved_degree(radius: float) -> int:
    """Return the degree whose c_n has half a cycle a cell at the axis. No higher angular frequency is resolved."""
    return math.ceil(math.pi * radius)


def degree_count(radius: float) -> int:
    """Return how many degrees A takes."""
    return _DEGREES_OVER_RESOLVED * resolved_degree(radius)


def cell_means(edges: Tensor, degrees: int) -> Tensor:
    """Return the mean of c_n between neighbouring `edges`, as (degrees, cells). The furthest edge is R."""
    radius, n = edges.abs().max(), torch.arange(degrees, dtype=torch.float64)[:, None]
    angle = torch.acos(edges / radius)
    # The integral of 2 sin((n + 1) angle) over s = R cos(angle).
    integral = radius * (torch.sin((n + 2) * angle) / (n + 2) - angle * torch.sinc(n * angle / math.pi))
    return integral.diff() / edges.diff() / torch.sqrt(math.pi * (n + 1))


def _aliases(frequency: int, views: int, degrees: int) -> range:
    """Return the m with |m| < degrees that so many views on a full circle take for `frequency`."""
    return range(frequency - (frequency + degrees - 1) // views * views, degrees, views)


def parallel_blocks(means: Tensor, directions: int, frequencies: range) -> Iterator[Tensor]:
    """Yield the real block of each frequency, for `directions` parallel views on a half circle.

    The views stand for twice as many on a full circle. The block is even or odd along the detector, as its frequency
    is, so `means` may have been folded onto half of the cells.
    """
    for frequency in frequencies:
        aliases = torch.tensor(_aliases(frequency, 2 * directions, len(means))).abs().sort().values
        degrees = torch.arange(frequency, len(means), 2)
        terms = torch.searchsorted(aliases, degrees, right=True)  # How many have |m| <= n.
        yield directions * (means[degrees].T * terms) @ means[degrees]


def fan_blocks(means: Tensor, fan_angles: Tensor, views: int, frequencies: range) -> Iterator[Tensor]:
    """Yield the Hermitian block of each frequency, for a fan's `views` on a full circle.

    A cell's line is turned from its view's by the fan angle gamma, which multiplies c_n by exp(-i m gamma).
    """
    for frequency in frequencies:
        block = torch.zeros(len(fan_angles), len(fan_angles), dtype=torch.complex128)
        for m in _aliases(frequency, views, len(means)):
            rows, phase = means[abs(m) :: 2], torch.exp(-1j * m * fan_angles)
            block += (rows.T @ rows) * torch.outer(phase, phase.conj())
        # Where m and -m fall together, the block is real, and its vectors must be real too.
        yield views * (block.real if 2 * frequency % views == 0 else block)
