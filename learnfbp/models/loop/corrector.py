"""The network that corrects the image after each round. It has no biases, so it serves any scale of values."""

from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.nn import functional

from learnfbp.system.precision import bfloat16_if_faster

MEMORY = 9  # Channels that it keeps from round to round, with one value for each square of 2 x 2 pixels.
CONDITIONS = 6  # The length of the conditioning vector, which describes the scan and the round.
SIDE_STEP = 8  # The side of an image must be a multiple of this.
_INPUTS, _OUTPUTS = 32, 16  # Channels, padded to a multiple of the eight lanes of a CPU's vector.
_WIDTHS = (32, 48, 64)  # At a half, a quarter and an eighth of the resolution.
_REACH = 56  # The radius of the receptive field, in pixels.
_TILE = 1024  # Without gradients, larger images go through it in tiles of this side.
_LEAST_FOR_HALF = 136  # Pixels a side. Smaller images are quick anyway, and keep their full precision.
_ADAPTATION_GAIN = 2  # Lets the factors on the channels learn faster than the weights.
_DETAIL_GAIN = 3  # Inputs that are differences are smaller than the image, and are multiplied by this.


class _Convolution(nn.Conv2d):
    def __init__(self, before: int, after: int, side: int = 3, stride: int = 1, gain: float = 1.0) -> None:
        super().__init__(before, after, side, stride, padding=1 if side == 3 else 0, bias=False)
        self.weight.data *= gain


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _Convolution(width, width), _Convolution(width, width, gain=0.3)


def _in_squares(images: Tensor) -> Tensor:
    """Map (batch, rows, columns) to (batch, 4, rows / 2, columns / 2)."""
    return torch.stack([images[:, row::2, column::2] for row in (0, 1) for column in (0, 1)], 1)


def _from_squares(squares: Tensor) -> Tensor:
    return functional.pixel_shuffle(squares, 2)[:, 0]


class Corrector(nn.Module):
    """A U-Net of three levels on squares of 2 x 2 pixels.

    Attributes:
        adaptation: Each channel that enters a layer is multiplied by 1 + adaptation @ conditioning. So the same
            weights can treat noise, streaks and a wedge in different ways, at no cost for each pixel.
        in_half_precision: Compute the layers in bfloat16 where that is faster, as training does. Without
            gradients, large images always are. That costs about 0.01 dB.
    """

    in_half_precision = False

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.first, self.fine_in = _Convolution(_INPUTS, fine), _Convolution(fine, fine, gain=0.5)
        self.to_middle, self.middle_in = _Convolution(fine, middle, 2, 2), _Residual(middle)
        self.to_coarse, self.coarse = _Convolution(middle, coarse, 2, 2), _Residual(coarse)
        self.from_coarse, self.middle_out = _Convolution(coarse, 4 * middle, 1), _Residual(middle)
        self.from_middle, self.fine_out = _Convolution(middle, 4 * fine, 1), _Residual(fine)
        self.last, self.direct = _Convolution(fine, _OUTPUTS, gain=0.05), _Convolution(_INPUTS, _OUTPUTS, 1, gain=0.05)
        self._layers = [layer for layer in self.modules() if isinstance(layer, _Convolution)]
        self._channels = [layer.in_channels for layer in self._layers]
        self.adaptation = nn.Parameter(torch.zeros(sum(self._channels), CONDITIONS))

    def _through(self, inputs: Tensor, conditioning: Tensor) -> Tensor:
        all_factors = 1 + _ADAPTATION_GAIN * (self.adaptation * conditioning.to(self.adaptation)).sum(1)
        factors = dict(zip(self._layers, all_factors.split(self._channels), strict=True))

        def adapted(layer: _Convolution) -> Tensor:
            return layer.weight * factors[layer][:, None, None]

        def convolve(layer: _Convolution, features: Tensor) -> Tensor:
            return functional.conv2d(features, adapted(layer), None, layer.stride, layer.padding)

        def residual(block: _Residual, features: Tensor) -> Tensor:
            return convolve(block.second, convolve(block.first, features).relu_()).add_(features)

        def enlarged(layer: _Convolution, features: Tensor) -> Tensor:
            """Upsample by 2: a 1 x 1 convolution and a pixel shuffle, as one transposed convolution."""
            weight = adapted(layer).reshape(-1, 2, 2, layer.in_channels)
            return functional.conv_transpose2d(features, weight.permute(3, 0, 1, 2), stride=2)

        fine = convolve(self.first, inputs)
        fine = convolve(self.fine_in, fine.relu()).add_(fine)
        middle = residual(self.middle_in, convolve(self.to_middle, fine))
        coarse = residual(self.coarse, convolve(self.to_coarse, middle))
        middle = residual(self.middle_out, enlarged(self.from_coarse, coarse).add_(middle))
        fine = residual(self.fine_out, enlarged(self.from_middle, middle).add_(fine))
        return convolve(self.last, fine).add_(convolve(self.direct, inputs))

    def _whole(
        self,
        images: list[Tensor],
        noise: Tensor,
        gains: tuple[float, float],
        memory: Tensor,
        conditioning: Tensor,
        is_half: bool,
    ) -> Tensor:
        image, step, start, above, below = map(_in_squares, images)
        mean, noise = image.mean(1, keepdim=True), noise[:, None]
        around = functional.avg_pool2d(mean, 3, 1, 1, count_include_pad=False)
        details = [image - around, step, start - image, above, below, noise * gains[0]]
        inputs = torch.cat([*details, mean, noise * gains[1], memory.permute(0, 3, 1, 2)], 1)
        inputs[:, : sum(one.shape[1] for one in details)] *= _DETAIL_GAIN
        inputs = inputs.to(self.first.weight.dtype, memory_format=torch.channels_last)
        with bfloat16_if_faster(inputs.device) if is_half else nullcontext():
            outputs = self._through(inputs, conditioning)
        return outputs.permute(0, 2, 3, 1)[..., : 4 + MEMORY].to(image.dtype)

    def forward(
        self, images: list[Tensor], noise: Tensor, gains: tuple[float, float], memory: Tensor, conditioning: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the correction (batch, N, N) and the new memory.

        Args:
            images: Five of (batch, N, N): the current image, the filtered back-projection of its residual, the
                starting image, and the differences to the slice above and to the slice below.
            noise: (batch, N / 2, N / 2): the standard deviation of the rays through each square.
            gains: The factors from that noise to the noise of a step, and of a Ram-Lak image.
            memory: (batch, N / 2, N / 2, MEMORY).
            conditioning: (CONDITIONS,), each from 0 to about 1.
        """
        only_runs = not (torch.is_grad_enabled() or torch.compiler.is_exporting())
        is_large = images[0].shape[-1] >= _LEAST_FOR_HALF and self.first.weight.dtype == torch.float32
        is_half = self.in_half_precision or (only_runs and is_large)

        def tile(top: int, left: int) -> Tensor:
            up, before = min(top, _REACH), min(left, _REACH)
            rows, columns = (top - up, top + _TILE + _REACH), (left - before, left + _TILE + _REACH)
            full = slice(None), slice(*rows), slice(*columns)
            half = slice(None), slice(rows[0] // 2, rows[1] // 2), slice(columns[0] // 2, columns[1] // 2)
            outputs = self._whole(
                [one[full] for one in images], noise[half], gains, memory[half], conditioning, is_half
            )
            return outputs[:, up // 2 : (up + _TILE) // 2, before // 2 : (before + _TILE) // 2]

        starts = range(0, images[0].shape[-1], _TILE)
        if len(starts) == 1 or torch.is_grad_enabled():
            outputs = self._whole(images, noise, gains, memory, conditioning, is_half)
        else:
            outputs = torch.cat([torch.cat([tile(top, left) for left in starts], 2) for top in starts], 1)
        return _from_squares(outputs[..., :4].permute(0, 3, 1, 2)), outputs[..., 4:]
