"""Estimate the error of an image without its truth: the equivariant bootstrap of Tachella and Pereyra (2024).

A sharp image of the scan, the pilot, is taken as a truth. It is projected at turned angles, given new noise, and
reconstructed again. With B the squared error of a model on those scans, and P that of the pilot's own method,

    variance = B + 2.5 P + 0.05 |grad pilot|^2.

The last two terms stand for the detail that the pilot has lost, which no simulated scan of it contains. Their factors
were chosen so that 1.96 standard deviations cover about 95% of the errors on ellipses and on real slices.
"""

import math
from typing import NamedTuple

import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.estimation import check_finite
from learnfbp.geometry import Geometry
from learnfbp.models.base import Reconstructor
from learnfbp.models.iteration import Iterative, Solver, measure
from learnfbp.models.workspace import InMemory
from learnfbp.operators import Radon, check_tensor
from learnfbp.system.checks import InputError

_TURNS = (1 / 3, 2 / 3)  # Shares of the step between views. With a wedge, so much of half a circle is added.
_SMOOTHING = 1.0  # Pixels over which the variance is averaged.
_LOST_DETAIL, _LOST_AT_EDGES = 2.5, 0.05


class Uncertainty(NamedTuple):
    """An image, the estimated standard deviation of its error, and the misfit: RMS(residual) / RMS(noise)."""

    image: Tensor
    error: Tensor
    misfit: float


def _simulated(solver: Solver, scan: Tensor, pilot: Tensor, angle: float, generator: torch.Generator) -> Tensor:
    """Return a scan of the `pilot` at views that are turned by `angle`, with the noise and the blur of `scan`."""
    clean = Radon(solver.geometry.turned(angle), solver.radon.interpolation)(pilot)
    noisy = clean + torch.randn(clean.shape, generator=generator).to(clean) * solver.variances(scan, clean).sqrt()
    if not solver.statistics.blur:
        return noisy
    return torch.from_numpy(scipy.ndimage.gaussian_filter1d(noisy.numpy(force=True), solver.statistics.blur)).to(clean)


def _angles(geometry: Geometry, model: Reconstructor) -> list[float]:
    """Return the turns of the simulated scans. A model that takes only its own views gets those."""
    step = float(geometry.at_a_voxel.directions().gaps.mean())
    far = math.pi / step if geometry.directions().missing else 0
    angles = [(round(share * far) + share) * step for share in _TURNS]
    try:
        model.with_views(geometry.turned(angles[0]))
    except InputError:
        return [0.0] * len(angles)
    return angles


def _images(model: Reconstructor, scan: Tensor, geometry: Geometry) -> Tensor:
    """Reconstruct (rows, views, cells) to (slices, N, N). A user's module needs a batch of volumes."""
    is_volume = geometry.couples_slices or model.across_slices
    own = None if geometry == model.geometry else geometry
    return model(scan[None] if is_volume else scan, own).reshape(-1, *geometry.plane.image_shape)


def _of_one_scan(model: Reconstructor, pilot_model: Iterative, scan: Tensor, seed: int) -> Uncertainty:
    geometry, is_pilot = model.geometry, model is pilot_model
    statistics = model.statistics or pilot_model.statistics or measure(scan, geometry)
    model, pilot_model = model.for_scan(statistics), pilot_model.for_scan(statistics)
    solver, slices = pilot_model.solver(), geometry.slices_from(len(scan))
    space, start = InMemory(len(scan), solver.geometry.slices_from(len(scan))), solver.start(solver.cleaned(scan))
    whole, first = solver.iterate(space, scan, start), solver.first_slice(geometry)
    residual = solver.residual(space, solver.targets(space, scan, start), whole)
    misfit = float((residual.square().sum() / solver.variances(scan).sum().clamp(min=1e-38)).sqrt())

    pilot, generator = solver.cropped(whole[first : first + slices], geometry), torch.Generator().manual_seed(seed)
    variance = _LOST_AT_EDGES * sum(slope.square() for slope in torch.gradient(pilot, dim=(1, 2)))
    for angle in _angles(geometry, model):
        simulated, turned = _simulated(solver, scan, whole, angle, generator), geometry.turned(angle)
        of_pilot = (_images(pilot_model, simulated, turned) - pilot).square()
        of_model = of_pilot if is_pilot else (_images(model, simulated, turned) - pilot).square()
        variance = variance + (of_model + _LOST_DETAIL * of_pilot) / len(_TURNS)
    smooth = scipy.ndimage.gaussian_filter(variance.numpy(force=True), (0, _SMOOTHING, _SMOOTHING))  # type: ignore[union-attr]
    image = pilot if is_pilot else _images(model, scan, geometry)
    return Uncertainty(image, torch.from_numpy(smooth).to(image).sqrt(), misfit)


@torch.no_grad()
def bootstrap(model: Reconstructor, pilot_model: Iterative, sinogram: Tensor, seed: int) -> Uncertainty:
    """Return the uncertainty of a model's images of any batch. The misfit is the pilot's, and the largest of all."""
    geometry = model.geometry
    check_tensor(sinogram, geometry.sinogram_shape, "sinogram")
    check_finite(sinogram)
    shape = (*sinogram.shape[: -len(geometry.sinogram_shape)], *geometry.image_shape)
    if sinogram.numel() == 0:
        return Uncertainty(sinogram.new_zeros(shape), sinogram.new_zeros(shape), 0.0)
    is_volume = sinogram.ndim > 2 and (model.across_slices or geometry.couples_slices)
    scans = sinogram.reshape(-1, sinogram.shape[-3] if is_volume else 1, *sinogram.shape[-2:])
    images, errors, misfits = zip(*(_of_one_scan(model, pilot_model, scan, seed) for scan in scans), strict=True)
    return Uncertainty(torch.stack(images).reshape(shape), torch.stack(errors).reshape(shape), max(misfits))
