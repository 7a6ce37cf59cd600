"""FBP followed by a U-Net: Jin, McCann, Froustey and Unser (2017). It uses only public names."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

import learnfbp as lf
from learnfbp.models.arguments import SliceNetwork


def _convolutions(before: int, after: int) -> nn.Module:
    first, second = nn.Conv2d(before, after, 3, padding=1), nn.Conv2d(after, after, 3, padding=1)
    return nn.Sequential(first, nn.BatchNorm2d(after), nn.ReLU(), second, nn.BatchNorm2d(after), nn.ReLU())


class UNet(SliceNetwork):
    """An FBP, plus a U-Net's correction of each of its slices. Untrained, it is that FBP.

    Args:
        geometry: The rays.
        channels: The width of the finest level. Each further level has twice as many. The paper has 64.
        levels: How often the image is halved. The paper has 4.
        filter: That of the FBP, or its start if it is `learnable`.
        learnable: Train the filter too.
        interpolation: As for `FBP`.
    """

    def __init__(
        self,
        geometry: Any,
        channels: int = 16,
        levels: int = 3,
        filter: str = "ram-lak",
        learnable: bool = False,
        interpolation: str = "linear",
    ) -> None:
        super().__init__()
        if not (isinstance(channels, int) and 0 < levels <= 8 and 0 < channels * 2**levels <= 2048):
            raise lf.InputError("A U-Net has 1 to 8 levels, and 1 to 2048 channels in the last. Lower either.")
        widths = [channels * 2**level for level in range(levels + 1)]
        self.fbp = lf.FBP(geometry, filter, interpolation, learnable)
        self.down = nn.ModuleList(map(_convolutions, [1, *widths], widths))
        self.rise = nn.ModuleList(nn.ConvTranspose2d(2 * width, width, 2, 2) for width in reversed(widths[:-1]))
        self.up = nn.ModuleList(_convolutions(2 * width, width) for width in reversed(widths[:-1]))
        self.last = nn.Conv2d(channels, 1, 1, bias=False)
        nn.init.zeros_(self.last.weight)
        self.scale = nn.Buffer(torch.zeros(()))  # The size of the values in the first batch of training.

    def forward(self, sinogram: Tensor, geometry: Any = None) -> Tensor:
        """Reconstruct as `FBP` does."""
        images = self.fbp(sinogram, geometry=geometry)
        if self.training and not self.scale:
            self.scale.copy_(images.detach().std())
        size, skipped = images.shape[-1], []
        spare = -size % 2 ** len(self.up)
        features = functional.pad(images.reshape(-1, 1, size, size), (0, spare, 0, spare), mode="replicate")
        features = features / torch.where(self.scale > 0, self.scale, 1)
        for level, layers in enumerate(self.down):
            features = layers(functional.max_pool2d(features, 2) if level else features)
            skipped.append(features)
        for rise, layers, beside in zip(self.rise, self.up, reversed(skipped[:-1]), strict=True):
            features = layers(torch.cat([rise(features), beside], dim=1))
        return images + self.scale * self.last(features)[..., :size, :size].reshape(images.shape)
