"""The optimized filters of Beckmann and Nickel: Definition 4.5, and its two stand-ins from section 5."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from learnfbp.estimation import power, scan_power, view_spectra
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters.closed_forms import plane_window
from learnfbp.filters.value import Filter, ScanFilter
from learnfbp.system.checks import InputError, one_of, real_number, whole_number


@dataclass(frozen=True)
class Optimized(ScanFilter):
    """W = P / (P + noise power), with P the mean power of the views.

    Attributes:
        source: Where P comes from: the clean data (`oracle`), the scan as it is (`noisy`), or the scan after
            denoising (`denoised`).
        noise: The noise's standard deviation. Or, for correlated noise (Theorem 4.4), a function from frequencies in
            cycles per unit length to its power, where white noise has its variance. By default it is estimated.
        denoiser: The kernel size of a local Wiener filter, or a function from one sinogram to a denoised one.
    """

    source: str
    noise: float | Callable[[Tensor], Tensor] | None = None
    denoiser: int | Callable[[Tensor], Tensor] = 5

    def __post_init__(self) -> None:
        one_of("source", self.source, ("oracle", "noisy", "denoised"))
        if self.noise is not None and not callable(self.noise):
            real_number("The noise level", self.noise, least=0)
        if not callable(self.denoiser) and whole_number("The kernel size", self.denoiser, 1, 99) % 2 == 0:
            raise InputError(f"The Wiener filter's kernel size must be odd, not {self.denoiser}.")

    def fit(self, sinogram: Tensor, plan: FBPPlan, clean: Tensor | None) -> Filter:
        noise, reference = self.noise, sinogram
        if self.source == "oracle":
            if clean is None:
                raise InputError(
                    "optimized-oracle needs the clean sinogram, which only a simulation has. "
                    "For a measured scan, use auto."
                )
            reference = clean
            if noise is None:
                noise = float((sinogram - clean).double().square().mean().sqrt())
        elif noise is None:
            noise = scan_power(sinogram, plan.geometry).noise_level
        noise_power = noise(plan.frequencies) if callable(noise) else torch.tensor(noise, dtype=torch.float64) ** 2
        variance = float(noise_power.mean())
        if self.source == "denoised" and variance > 0:
            reference = self._denoised(sinogram, variance)
        signal_power = power(view_spectra(reference.double(), plan.length)).mean(0)
        return Filter.on(plan, plane_window(signal_power, noise_power), variance**0.5)

    def _denoised(self, sinogram: Tensor, variance: float) -> Tensor:
        if callable(self.denoiser):
            denoised = torch.as_tensor(self.denoiser(sinogram))
            if denoised.shape != sinogram.shape or not denoised.isfinite().all():
                raise InputError(f"The denoiser must return finite values with shape {tuple(sinogram.shape)}.")
            return denoised
        import scipy.signal  # It takes a second to import.

        with np.errstate(divide="ignore", invalid="ignore"):  # Flat areas divide by zero, and then take their mean.
            return torch.from_numpy(scipy.signal.wiener(sinogram.double().numpy(), self.denoiser, variance))

    def __str__(self) -> str:
        arguments: list[object] = [self.denoiser] if self.source == "denoised" else []
        if self.noise is not None:
            arguments.append(self.noise)
        return ":".join([f"optimized-{self.source}", *("custom" if callable(one) else str(one) for one in arguments)])
