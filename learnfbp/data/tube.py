"""An X-ray tube: its spectrum, the projection under that, and scatter. The attenuation of materials is xraydb's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.data.noise import PoissonNoise
from learnfbp.geometry import Geometry
from learnfbp.operators import Radon, check_tensor
from learnfbp.system.checks import InputError, flag, positive_number, real_number

_ENERGIES, _LOWEST = 24, 0.15  # So many bins, from this share of the tube's voltage on.
_VOLTAGES = (10, 800)  # In kV. The tables end there.
SCATTER_WIDTH = 0.2  # The standard deviation of the scatter's Gaussian, as a share of the detector's width.


def attenuations(material: str, energies: np.ndarray) -> np.ndarray:
    """Return the attenuation per mm at `energies` in keV, of a material such as `water`, `pmma` or `iron`."""
    import xraydb  # It takes long to import.

    if not isinstance(material, str) or xraydb.find_material(material) is None:
        raise InputError(f"Unknown material {material!r}. Choose from: {', '.join(xraydb.get_materials())}.")
    return xraydb.material_mu(material, 1000 * energies) / 10


@cache
def spectrum(kilovolts: float, filtration: float) -> tuple[np.ndarray, np.ndarray]:
    """Return energies in keV, and their shares of the signal, behind `filtration` mm of aluminium.

    By Kramers' law, the energy that a tube emits falls linearly to zero at its voltage. That leaves out the anode's
    own lines. The detector is taken to sum the photons' energies.
    """
    real_number("The tube's kilovolts", kilovolts, *_VOLTAGES)
    energies = np.linspace(_LOWEST * kilovolts, kilovolts, _ENERGIES, endpoint=False)
    logarithms = np.log(kilovolts - energies) - real_number("filtration", filtration, 0) * attenuations(
        "aluminum", energies
    )
    shares = np.exp(logarithms - logarithms.max())
    return energies, shares / shares.sum()


def _hardened(paths: Tensor, per_length: Tensor, log_shares: Tensor) -> Tensor:
    """Return -ln(sum over E of share(E) exp(-sum over m of mu_m(E) path_m)), for `paths` (..., materials)."""
    return -(log_shares - paths @ per_length).logsumexp(-1)


def with_scatter(lines: Tensor, share: float, width: float = SCATTER_WIDTH) -> Tensor:
    """Add scatter to (views, cells) or (rows, views, cells): `share` times T q, blurred, for T = exp(-q)."""
    if not share:
        return lines
    primary = (-lines).exp()

    def gaussian(count: int) -> Tensor:
        lags = (torch.arange(count) - torch.arange(count)[:, None]).to(lines) / (width * lines.shape[-1])
        return (-0.5 * lags**2).exp()

    scattered = (primary * lines) @ gaussian(lines.shape[-1]) / (np.sqrt(2 * np.pi) * width * lines.shape[-1])
    if lines.ndim > 2:  # The sample goes on above and below the rows.
        across = gaussian(lines.shape[-3])
        scattered = torch.einsum("ab,...bvc->...avc", across / across.sum(1, keepdim=True), scattered)
    return -(primary + share * scattered).log()


class Polychromatic(nn.Module):
    """The line integrals that a tube's spectrum gives: (..., materials, N, N) to (..., views, cells).

    Each image holds the share of one material in each pixel, where 1 is its usual density. A cone takes volumes.
    It is differentiable in the images, and in the spectrum.

    Args:
        geometry: The rays.
        materials: Names that xraydb knows, such as `water`, `pmma`, `aluminum` or `iron`.
        kilovolts: The tube's voltage.
        filtration: The aluminium before the tube, in mm.
        scatter: The share of the absorbed beam that reaches the detector as a broad haze, for a thin sample.
        millimetres: The geometry's unit of length, in mm.
        learnable: Make the spectrum a parameter.
        interpolation: As for `Radon`.

    Attributes:
        energies: In keV.
        log_spectrum: The logarithm of each energy's share, up to a constant. Copy another spectrum into it to use that.
        attenuations: (materials, energies), per unit of length.

    Example:
        >>> from learnfbp import ParallelGeometry
        >>> water = Polychromatic(ParallelGeometry(50, 1, 50, pixel_size=1.0), ["water"], kilovolts=80)
        >>> thin, thick = (float(water(share * torch.ones(1, 50, 50)).max()) / share for share in (0.01, 1))
        >>> round(thick / thin, 2)
        0.8
    """

    def __init__(
        self,
        geometry: Geometry,
        materials: Sequence[str] = ("water",),
        kilovolts: float = 100.0,
        filtration: float = 1.0,
        scatter: float = 0.0,
        millimetres: float = 1.0,
        learnable: bool = False,
        interpolation: str = "linear",
    ) -> None:
        super().__init__()
        if isinstance(materials, str) or not materials:
            raise InputError('materials must be a list of names, such as ["water", "iron"].')
        self.radon, self.scatter = Radon(geometry, interpolation), real_number("scatter", scatter, 0, 1)
        energies, shares = spectrum(kilovolts, filtration)
        per_length = np.stack([attenuations(one, energies) for one in materials]) * positive_number(
            "millimetres", millimetres
        )
        self.energies, self.attenuations = (nn.Buffer(torch.tensor(one).float()) for one in (energies, per_length))
        self.log_spectrum = nn.Parameter(torch.tensor(shares).log().float(), flag("learnable", learnable))

    def forward(self, images: Tensor) -> Tensor:
        """Project, and return minus the logarithm of the transmission."""
        geometry = self.radon.geometry
        check_tensor(images, (len(self.attenuations), *geometry.image_shape), "stack of the materials' images")
        paths = self.radon(images).movedim(-1 - len(geometry.sinogram_shape), -1)
        lines = _hardened(paths, self.attenuations.to(paths), self.log_spectrum.to(paths).log_softmax(0))
        if geometry.couples_slices:
            return with_scatter(lines, self.scatter)
        return with_scatter(lines.unsqueeze(-3), self.scatter).squeeze(-3)


@dataclass(frozen=True)
class TubeNoise(PoissonNoise):
    """Photon counting under a tube: the sample is of one material, hardens the beam, and scatters.

    The image's values are those of a thin piece, so a model learns to undo both faults.

    Attributes:
        photons: As for `PoissonNoise`.
        attenuation: The same, for a thin piece.
        material: A name that xraydb knows. Only the change of its attenuation with the energy counts.
        kilovolts: The tube's voltage.
        filtration: The aluminium before the tube, in mm.
        scatter: As for `Polychromatic`.
    """

    kind = "tube"
    material: str = "water"
    kilovolts: float = 100.0
    filtration: float = 1.0
    scatter: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("noise.scatter", self.scatter, 0, 1)
        _relative_attenuations(self.material, self.kilovolts, self.filtration)

    def varied(self, clean: Tensor, seed: int, dose: float, blur: float) -> Tensor:
        relative, log_shares = _relative_attenuations(self.material, self.kilovolts, self.filtration)
        lines = _hardened(self.attenuation * clean.detach().double()[..., None], relative[None], log_shares)
        return super().varied(with_scatter(lines, self.scatter) / self.attenuation, seed, dose, blur)


@cache
def _relative_attenuations(material: str, kilovolts: float, filtration: float) -> tuple[Tensor, Tensor]:
    """Return the attenuation at each energy over that of a thin piece, and the logarithm of each energy's share."""
    energies, shares = spectrum(kilovolts, filtration)
    values = attenuations(material, energies)
    return torch.tensor(values / (values @ shares)), torch.tensor(shares).log()
