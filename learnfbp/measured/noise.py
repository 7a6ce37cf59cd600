"""The noise, the blur and the scale of values of a measured scan, for simulating more scans like it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from learnfbp.data import Noise, blurred
from learnfbp.estimation import detector_blur, noise_law, slice_variances
from learnfbp.measured.opening import Flags, Paths, expanded, opened
from learnfbp.system.checks import InputError, positive_number, real_number

_ROWS = 5  # So many rows of the scan are measured.
_DIGITS = 3  # The measurements are rounded, so that they do not depend on the CPU.


@dataclass(frozen=True)
class ScanNoise(Noise):
    """Normal noise whose variance grows with the line integral g, followed by the detector's blur.

    Attributes:
        air: The standard deviation of a ray through air.
        growth: The variance is proportional to exp(growth g), up to the `thickest` ray.
        blur: The standard deviation of the detector's Gaussian, in cells.
        thickest: The largest line integral. The samples are scaled to have about that.
    """

    kind = "scan"
    air: float = 0.01
    growth: float = 1.0
    blur: float = 0.0
    thickest: float = 1.0

    def __post_init__(self) -> None:
        for name in ("air", "growth", "blur"):
            real_number(f"noise.{name}", getattr(self, name), least=0)
        positive_number("noise.thickest", self.thickest)

    def apply(self, clean: Tensor, seed: int) -> Tensor:
        draw = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(seed))
        deviations = self.air * torch.exp(self.growth * clean.clamp(max=self.thickest) / 2)
        return blurred(clean + deviations * draw, self.blur)


def noise_of(path: Paths | None, options: Flags = None) -> ScanNoise:
    """Measure a scan after its corrections.

    Args:
        path: The scan. Of several, the first counts.
        options: Flags of `reconstruct`, as for `Scans`.

    Returns:
        The noise of its row of most variance.
    """
    if path is None:
        raise InputError("noise=file needs a scan. Add geometry=file geometry.path=... or noise.path=...")
    plan = opened(expanded("noise.path", path)[0], options)
    numbers = np.unique((np.arange(_ROWS) + 1) * plan.rows // (_ROWS + 1))
    rows = torch.cat([plan.sinograms(number, number + 1) for number in numbers])
    blur = detector_blur(rows, plan.geometry)
    law = noise_law(rows[slice_variances(rows).argmax()], plan.geometry, blur, 1.0 if plan.scan.is_counts else None)
    if not law.most > 0:
        raise InputError(f"{path} has no positive line integrals. Check it with `learnfbp reconstruct`.")
    air = np.sqrt(law.at_most * np.exp(-law.growth * law.most))
    return ScanNoise(*(float(f"{one:.{_DIGITS}g}") for one in (air, law.growth, blur, law.most)))
