"""Spectral regularisation: equation (3) of Kabri et al., and its classical special cases."""

import math
import warnings
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.geometry import Geometry, refuse_cone
from learnfbp.models.arguments import Maker
from learnfbp.models.base import Reconstructor
from learnfbp.models.decomposition import decompose
from learnfbp.operators import BackProjection
from learnfbp.operators.precision import full_precision, product, widened
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError, LearnFBPWarning, flag, one_of, real_number


def _continuous_scale(geometry: Geometry) -> float:
    """Return the factor from the matrix's singular values to the continuous transform's (Remark 4)."""
    return math.sqrt(geometry.axis_spacing * math.pi / geometry.views) / geometry.pixel_size


class Spectral(Reconstructor):
    """R f = sum_n g_n <f, v_n> u_n, from the singular value decomposition of the Radon transform.

    Equal singular values share one coefficient, and the null space is left at zero. In float32, rounding limits the
    smallest singular values that can be inverted; pass float64 sinograms for noise-free data.

    Args:
        geometry: The rays. The decomposition is computed once and cached on disk.
        interpolation: That of the `Radon` transform that is decomposed.
        learnable: Make `factors` a parameter.

    Attributes:
        factors: sigma_n g_n for each distinct singular value. They have no unit, and start at one: the pseudo-inverse.
        singular_values: The distinct singular values, descending.
        multiplicities: How many singular vectors each has.
    """

    kind = "svd"
    needs_training = True

    def __init__(self, geometry: Geometry, interpolation: str = "exact", learnable: bool = False) -> None:
        super().__init__(geometry, "learned" if flag("learnable", learnable) else "pseudo-inverse")
        refuse_cone(geometry, "The SVD")
        self.back = BackProjection(geometry, interpolation)
        self._basis = decompose(geometry, interpolation)
        self._cast: dict[tuple[torch.dtype, torch.device], list[Tensor]] = {}
        self.singular_values = self._basis.singular_values
        self.multiplicities = self._basis.groups.bincount()
        self.factors = nn.Parameter(torch.ones(len(self.singular_values)), requires_grad=learnable)

    @property
    def coefficients(self) -> Tensor:
        """The paper's g_n, for each distinct singular value."""
        return self.factors.detach().cpu() / self.singular_values

    @property
    def continuous_singular_values(self) -> Tensor:
        """The singular values on the scale of the continuous transform, which all resolutions share (Remark 4)."""
        return self.singular_values * _continuous_scale(self.geometry)

    @full_precision
    def analyse(self, image: Tensor) -> Tensor:
        """Return <image, u_n> for every singular vector: (..., N, N) to (..., vectors)."""
        fold, *vectors = self._matrices(image)
        folded = product(product(fold, image), fold.T)
        pairs = zip(self._basis.blocks, vectors, strict=True)
        return torch.cat(
            [product(folded[..., rows, columns].flatten(-2), basis) for (rows, columns), basis in pairs], -1
        )

    @full_precision
    def synthesise(self, components: Tensor) -> Tensor:
        """Return sum_n components_n u_n: (..., vectors) to (..., N, N)."""
        fold, *vectors = self._matrices(components)
        folded = components.new_zeros(*components.shape[:-1], *fold.shape)
        parts = components.split([basis.shape[1] for basis in vectors], -1)
        for (rows, columns), basis, part in zip(self._basis.blocks, vectors, parts, strict=True):
            folded[..., rows, columns] = product(part, basis.T).unflatten(-1, (rows.stop - rows.start, -1))
        return product(product(fold.T, folded), fold)

    @full_precision
    def invert(self, sinogram: Tensor) -> Tensor:
        """Return <f, v_n> / sigma_n for every singular vector: the components of the pseudo-inverse."""
        return self.analyse(self.back(sinogram)) * self.spread(self.singular_values**-2).to(sinogram)

    def pool(self, values: Tensor) -> Tensor:
        """Sum (..., vectors) over each distinct singular value."""
        pooled = values.new_zeros(*values.shape[:-1], len(self.singular_values))
        return pooled.index_add(-1, self._basis.groups.to(values.device), values)

    def spread(self, values: Tensor) -> Tensor:
        """Repeat one value for each distinct singular value to (..., vectors)."""
        return values[..., self._basis.groups.to(values.device)]

    @full_precision
    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct (..., views, cells) to (..., N, N). Other views get the coefficients as `load` would."""
        if (other := self.with_views(geometry)) is not self:
            return other.forward(sinogram)
        return self.synthesise(self.invert(sinogram) * self.spread(self.factors).to(sinogram))

    def _with_views(self, geometry: Geometry) -> Self:
        if self.factors.requires_grad and torch.is_grad_enabled():
            raise InputError("Other views have other singular vectors, so the SVD can be trained only on its own.")
        return self.on(geometry)

    def spectrum(self) -> tuple[Tensor, Tensor]:
        return self.continuous_singular_values, self.factors.detach().cpu() / self.continuous_singular_values

    def _matrices(self, like: Tensor) -> list[Tensor]:
        key = (like.dtype, like.device)
        matrices = self._cast.get(key) or [matrix.to(like) for matrix in (self._basis.fold, *self._basis.vectors)]
        if not (torch.compiler.is_compiling() or torch.is_inference_mode_enabled()):  # Those tensors must not be kept.
            self._cast[key] = matrices
        return matrices

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {"singular_values": self.singular_values.numpy(), "factors": self.factors.numpy(force=True)}
        return {"interpolation": self.back.interpolation}, arrays

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        model = cls(geometry, **file.options)
        known = file.arrays["singular_values"] * _continuous_scale(file.geometry)
        wanted, factors = model.continuous_singular_values.numpy(), file.arrays["factors"]
        if not geometry.matches(file.geometry):
            factors = _carried(factors, known, wanted)
        elif len(known) != len(wanted):  # Another LAPACK may part two values that are equal up to rounding.
            factors = np.interp(wanted, known[::-1], factors[::-1])
        model.factors.data = torch.from_numpy(factors).to(model.factors)
        return model


def _carried(factors: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate the trend of the factors over the singular value. Their scatter belongs to the old vectors."""
    if wanted.min() < known.min() / 1.1 or wanted.max() > 1.1 * known.max():
        warnings.warn(
            f"The coefficients cover singular values from {known.min():.3g} to {known.max():.3g}, and are "
            f"extrapolated to those from {wanted.min():.3g} to {wanted.max():.3g}.",
            LearnFBPWarning,
            stacklevel=2,
        )
    _, bins = np.unique(np.floor(np.log(known) / 0.05), return_inverse=True)
    centres, trend = (np.bincount(bins, values) / np.bincount(bins) for values in (known, factors))
    # Below the known range, the factors fall as sigma^2, as Tikhonov's do.
    return np.interp(wanted, centres, trend) * np.minimum(wanted / centres[0], 1) ** 2


class Discrepancy(Reconstructor):
    """Tikhonov or truncated SVD, with the strength chosen for each sinogram by the discrepancy principle.

    The strength is the largest for which |A x - f|^2 is at most noise_level^2 times the number of samples.

    Args:
        spectral: The model whose decomposition is used.
        method: `tikhonov` or `truncated-svd`.
        noise_level: The noise's standard deviation in one sample.
    """

    kind = "discrepancy"
    needs_training = True

    def __init__(self, spectral: Spectral, method: str, noise_level: float) -> None:
        if not isinstance(spectral, Spectral):
            raise InputError(f"Discrepancy needs a Spectral model, not a {type(spectral).__name__}.")
        super().__init__(spectral.geometry, one_of("method", method, ("tikhonov", "truncated-svd")))
        self.spectral, self._truncates = spectral, method == "truncated-svd"
        self.noise_level = real_number("noise_level", noise_level, least=0)

    @full_precision
    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct (..., views, cells) to (..., N, N)."""
        if (other := self.with_views(geometry)) is not self:
            return other.forward(sinogram)
        model, data = self.spectral, widened(sinogram)
        components, squares = model.invert(data), model.singular_values.to(data) ** 2
        energy = model.pool(components**2) * squares
        out_of_range = data.square().sum((-2, -1)) - energy.sum(-1)
        allowed = (self.noise_level**2 * data.shape[-2] * data.shape[-1] - out_of_range)[..., None]
        if self._truncates:
            factors = (energy.flip(-1).cumsum(-1).flip(-1) > allowed).to(data)
        else:  # The residual grows with the strength, so bisection on its logarithm finds it.
            logarithm, step = squares[0].log() - 10 + torch.zeros_like(allowed), 15.0
            for _ in range(30):
                factors = squares / (squares + logarithm.exp())
                residual = ((1 - factors) ** 2 * energy).sum(-1, keepdim=True)
                logarithm, step = logarithm + torch.where(residual > allowed, -step, step), step / 2
        return model.synthesise(components * model.spread(factors)).to(sinogram)

    def _with_views(self, geometry: Geometry) -> Self:
        return self.on(geometry)

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        options = {"interpolation": self.spectral.back.interpolation, "noise_level": self.noise_level}
        return options | {"method": "truncated-svd" if self._truncates else "tikhonov"}, {}

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        spectral = Spectral(geometry, file.options["interpolation"])
        return cls(spectral, file.options["method"], file.options["noise_level"])
