"""The networks that turn a bank's band images, (batch, rows, columns, bands), into one image."""

from itertools import cycle, islice, pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from learnfbp.system.precision import product

_PIXELS_AT_ONCE = 2**13  # Each takes some hundred values on its way through the perceptron.
_DILATIONS = (2, 3, 1)
_TILE = 512  # The side of the part of an image that goes through the convolutions at once.


class Mixer(nn.Module):
    """A linear mix of the bands, plus a network's correction.

    The buffers `centre`, `whitening` and `scale` bring the network's input and output to unit size.
    """

    network: nn.Module
    centre: Tensor
    whitening: Tensor
    scale: Tensor

    def __init__(self, bands: int, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.mix = nn.Parameter(torch.ones(bands), requires_grad=False)
        self.register_buffer("centre", torch.zeros(bands))
        self.register_buffer("whitening", torch.eye(bands))
        self.register_buffer("scale", torch.ones(()))

    def whitened(self, values: Tensor) -> Tensor:
        """Return the network's input."""
        return product(values.to(self.mix.dtype) - self.centre, self.whitening)

    def forward(self, values: Tensor) -> Tensor:
        correction = self.network(self.whitened(values))[..., 0] * self.scale
        return product(values, self.mix.to(values.dtype)) + correction.to(values.dtype)

    @torch.no_grad()
    def weaken(self, strength: float) -> None:
        """Change the output from y to b + strength * (y - b), where b is the first band."""
        self.mix.mul_(strength)
        self.mix[0] += 1 - strength
        self.scale.mul_(strength)

    def in_parts(self, values: Tensor) -> Tensor:
        """Return the same as `forward`, in bounded memory."""
        raise NotImplementedError


def _from_zero(layer: nn.Linear | nn.Conv2d) -> nn.Module:
    """Zero a last layer, so that the untrained network's correction is zero."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class PixelMixer(Mixer):
    """A perceptron that sees one pixel's bands: NN-FBP of Pelt and Batenburg (2013)."""

    def __init__(self, bands: int, hidden: int) -> None:
        last = _from_zero(nn.Linear(hidden, 1))
        layers = nn.Linear(bands, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU(), last
        super().__init__(bands, nn.Sequential(*layers))

    def in_parts(self, values: Tensor) -> Tensor:
        return torch.cat([self(some) for some in values.flatten(0, 2).split(_PIXELS_AT_ONCE)]).reshape(values.shape[:3])


def _through(features: Tensor, layers: nn.ModuleList) -> Tensor:
    for layer in layers:
        features = features + layer(features.relu())
    return features.relu()


class _Convolutions(nn.Module):
    """Residual 3 x 3 layers on squares of 2 x 2 pixels, which see twice as far for a quarter of the work."""

    def __init__(self, bands: int, hidden: int, layers: int) -> None:
        super().__init__()
        widths = [4 * bands, *[hidden] * (layers - 1), 4]
        self.first, *inner, last = (nn.Conv2d(before, after, 3, padding=1) for before, after in pairwise(widths))
        self.inner, self.last, self.reach = nn.ModuleList(inner), _from_zero(last), 2 * layers

    def forward(self, values: Tensor) -> Tensor:
        rows, columns = values.shape[1:3]
        planes = values.permute(0, 3, 1, 2)
        if rows % 2 or columns % 2:
            planes = functional.pad(planes, (0, columns % 2, 0, rows % 2), mode="replicate")
        features = _through(self.first(functional.pixel_unshuffle(planes, 2)), self.inner)
        return functional.pixel_shuffle(self.last(features), 2)[:, 0, :rows, :columns, None]


class _DilatedConvolutions(nn.Module):
    """Residual 3 x 3 layers on the pixels themselves, with gaps between their taps.

    They have fewer weights for the same work, and treat all pixels alike, so they learn more from a single image.
    """

    def __init__(self, bands: int, hidden: int, layers: int) -> None:
        super().__init__()
        gaps = list(islice(cycle(_DILATIONS), layers - 2))
        self.first, self.reach = nn.Conv2d(bands, hidden, 3, padding=1), 2 + sum(gaps)
        self.inner = nn.ModuleList(nn.Conv2d(hidden, hidden, 3, padding=gap, dilation=gap) for gap in gaps)
        self.last = _from_zero(nn.Conv2d(hidden, 1, 3, padding=1))

    def forward(self, values: Tensor) -> Tensor:
        features = _through(self.first(values.permute(0, 3, 1, 2)), self.inner)
        return self.last(features).permute(0, 2, 3, 1)


class ConvolutionalMixer(Mixer):
    """A small convolutional network, which sees the bands up to `reach` pixels away."""

    def __init__(self, bands: int, hidden: int, layers: int, dilated: bool) -> None:
        network = _DilatedConvolutions(bands, hidden, layers) if dilated else _Convolutions(bands, hidden, layers)
        super().__init__(bands, network)
        self.reach = network.reach

    def in_parts(self, values: Tensor) -> Tensor:
        """Tiles overlap by the network's reach and keep the squares of 2 x 2 in place, so they leave no seams."""
        starts = range(0, values.shape[1], _TILE)

        def tile(top: int, left: int) -> Tensor:
            up, before = min(top, self.reach), min(left, self.reach)
            around = values[:, top - up : top + _TILE + self.reach, left - before : left + _TILE + self.reach]
            return self(around)[:, up : up + _TILE, before : before + _TILE]

        return torch.cat([torch.cat([tile(top, left) for left in starts], 2) for top in starts], 1)
