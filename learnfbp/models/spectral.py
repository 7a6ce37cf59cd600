"""Spectral regularisation: equation (3) of Kabri et al., and its classical special cases."""

from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.geometry import Geometry
from learnfbp.models.arguments import Maker
from learnfbp.models.base import Reconstructor
from learnfbp.models.svd.basis import continuous_scale
from learnfbp.models.svd.choice import choose_decomposition, decompose, why_no_disc
from learnfbp.models.svd.transfer import (
    across_bands,
    along_trend,
    band_by_band,
    from_disc_to_dense,
    warn_if_extrapolated,
)
from learnfbp.models.svd.views import EvenViews
from learnfbp.operators import INTERPOLATIONS
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError, flag, one_of, real_number
from learnfbp.system.precision import full_precision, widened

Model = TypeVar("Model", bound="Spectral")
_LENGTHS = ("pixel_size", "detector_spacing", "source_axis", "source_detector")


class Spectral(Reconstructor):
    """R f = sum_n g_n <f, v_n> u_n, from the singular value decomposition A u_n = sigma_n v_n of the Radon transform.

    The vectors of a group share one factor sigma g, and the null space is left at zero. In float32, rounding limits
    the smallest singular values that can be inverted; pass float64 sinograms for noise-free data.

    Args:
        geometry: The rays. The decomposition is computed once and cached on disk.
        interpolation: That of the `Radon` transform that `dense` decomposes.
        learnable: Make `factors` a parameter.
        decomposition: `dense` is that of the pixel matrix, and its groups are the equal singular values. `disc` is
            that of the transform on the disc that the detector spans, for evenly spread views. Its groups are near
            singular values of near angular frequencies. By default it is `dense` where that takes under 4 GB.

    Attributes:
        factors: sigma_n g_n for each group. They have no unit, and start at one: the pseudo-inverse.
        singular_values: That of each group, descending.
        multiplicities: How many singular vectors each group has.
        angular_frequencies: On the disc, the lowest in each group's band, in cycles a turn. Else None.
    """

    kind = "svd"
    needs_training = True

    def __init__(
        self,
        geometry: Geometry,
        interpolation: str = "exact",
        learnable: bool = False,
        decomposition: str | None = None,
    ) -> None:
        super().__init__(geometry, "learned" if flag("learnable", learnable) else "pseudo-inverse")
        self.interpolation = one_of("interpolation", interpolation, INTERPOLATIONS)
        self.decomposition = choose_decomposition(geometry, decomposition)
        self.basis = decompose(geometry, interpolation, self.decomposition)
        self.singular_values, self.angular_frequencies = self.basis.singular_values, self.basis.angular_frequencies
        self.multiplicities = self.basis.groups.bincount()
        self.factors = nn.Parameter(torch.ones(len(self.singular_values)), requires_grad=learnable)

    @property
    def coefficients(self) -> Tensor:
        """The paper's g_n, for each group."""
        return self.factors.detach().cpu() / self.singular_values

    @property
    def continuous_singular_values(self) -> Tensor:
        """The singular values on the scale of the continuous transform, which all resolutions share (Remark 4)."""
        return self.singular_values * continuous_scale(self.geometry)

    @full_precision
    def analyse(self, image: Tensor) -> Tensor:
        """Return <image, u_n> for every singular vector: (..., N, N) to (..., vectors)."""
        return self.basis.analyse(image)

    @full_precision
    def synthesise(self, components: Tensor) -> Tensor:
        """Return sum_n components_n u_n: (..., vectors) to (..., N, N)."""
        return self.basis.synthesise(components)

    @full_precision
    def invert(self, sinogram: Tensor) -> Tensor:
        """Return <f, v_n> / sigma_n for every singular vector: the components of the pseudo-inverse."""
        return self.basis.invert(sinogram)

    def pool(self, values: Tensor) -> Tensor:
        """Sum (..., vectors) over each group."""
        pooled = values.new_zeros(*values.shape[:-1], len(self.singular_values))
        return pooled.index_add(-1, self.basis.groups.to(values.device), values)

    def spread(self, values: Tensor) -> Tensor:
        """Repeat one value for each group to (..., vectors)."""
        return values.index_select(-1, self.basis.groups.to(values.device))

    @full_precision
    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct (..., views, cells) to (..., N, N). Other views get the coefficients as `load` would."""
        if (other := self.with_views(geometry)) is not self:
            return other.forward(sinogram)
        return self.with_factors(sinogram, self.factors)

    def with_factors(self, sinogram: Tensor, factors: Tensor) -> Tensor:
        """Reconstruct with other factors than the model's own."""
        return self.synthesise(self.invert(sinogram) * self.spread(factors).to(sinogram))

    def _with_views(self, geometry: Geometry) -> Self:
        if self.factors.requires_grad and torch.is_grad_enabled():
            raise InputError("Other views have other singular vectors, so the SVD can be trained only on its own.")
        return self.on(geometry)

    def spectrum(self) -> tuple[Tensor, Tensor]:
        return self.continuous_singular_values, self.factors.detach().cpu() / self.continuous_singular_values

    def _options(self) -> dict[str, Any]:
        return {"interpolation": self.interpolation, "decomposition": self.decomposition}

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {"singular_values": self.singular_values, "factors": self.factors}
        if self.angular_frequencies is not None:
            arrays["angular_frequencies"] = self.angular_frequencies
        return self._options(), {name: values.numpy(force=True).copy() for name, values in arrays.items()}

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        model = _unfitted(cls, file, geometry)
        model.factors.data = torch.from_numpy(model._factors_from(file)).to(model.factors)
        return model

    def _factors_from(self, file: FilterFile) -> np.ndarray:
        known = file.arrays["singular_values"] * continuous_scale(file.geometry)
        wanted, factors = self.continuous_singular_values.numpy(), file.arrays["factors"]
        bands, own_bands = file.arrays.get("angular_frequencies"), self.angular_frequencies
        if self.geometry.matches(file.geometry) and bands is None and own_bands is None:
            # Another LAPACK may part two values that are equal up to rounding.
            return factors if len(known) == len(wanted) else np.interp(wanted, known[::-1], factors[::-1])
        warn_if_extrapolated(known, wanted)
        if bands is None:
            return along_trend(factors, known, wanted, np.ones(len(known)))
        if own_bands is None:
            return from_disc_to_dense(factors, known, wanted, bands, file.geometry.axis_spacing)
        if _alias_alike(file.geometry, self.geometry):
            return band_by_band(factors, known, wanted, bands, own_bands.numpy())
        return across_bands(factors, known, wanted, bands)

    @classmethod
    def options_for_scan(cls, file: FilterFile, found: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        if file.options.get("decomposition") == "disc" and (found | given)["pad_edges"]:
            raise InputError(
                "The object is wider than the detector, and the SVD takes it to lie on the disc that the detector "
                "spans. Use --filter auto, or a filter from model=fbp."
            )
        return file.options

    @classmethod
    def for_cells_of(cls, file: FilterFile, spacing: float) -> FilterFile:
        """The matrix's singular values are proportional to the unit of length, and the factors have no unit."""
        factor, stored = spacing / file.geometry.axis_spacing, file.geometry.to_dict()
        geometry = file.geometry.replace(**{name: factor * stored[name] for name in _LENGTHS if name in stored})
        arrays = file.arrays | {"singular_values": factor * file.arrays["singular_values"]}
        return replace(file, geometry=geometry, arrays=arrays)


def _alias_alike(first: Geometry, second: Geometry) -> bool:
    """Tell whether the views of two geometries take the same angular frequencies for each other."""
    one, other = EvenViews.of(first), EvenViews.of(second)
    return one is not None and other is not None and one.highest_frequency == other.highest_frequency


def _unfitted(kind: type[Model], file: FilterFile, geometry: Geometry) -> Model:
    """Return a model with the file's decomposition, or with the usual one where that does not suit `geometry`."""
    stored = file.options.get("decomposition", "dense")
    suits = geometry.matches(file.geometry) or (stored == "disc" and not why_no_disc(geometry))
    return kind(geometry, file.options["interpolation"], decomposition=stored if suits else None)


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
        energy = model.pool((components * model.basis.values.to(data)) ** 2)
        allowed = model.basis.allowed_residual(data, energy.sum(-1), self.noise_level)[..., None]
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
        options = self.spectral._options() | {"noise_level": self.noise_level}
        return options | {"method": "truncated-svd" if self._truncates else "tikhonov"}, {}

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        return cls(_unfitted(Spectral, file, geometry), file.options["method"], file.options["noise_level"])

    @classmethod
    def options_for_scan(cls, file: FilterFile, found: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        return Spectral.options_for_scan(file, found, given)
