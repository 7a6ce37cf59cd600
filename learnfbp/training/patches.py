"""Train a bank's convolutional network on patches of band images that were computed once.

No step goes through the operators, which makes a step some ten times cheaper.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from learnfbp.data import Examples, rank_and_world
from learnfbp.models import Mixer
from learnfbp.training.regression import OneEpoch

PATCH = 48  # Pixels along a side: about three times the network's receptive field.
PATCHES_A_STEP, PIXELS_A_STEP = 8, 4096
CACHED_VALUES = 2**27  # In half precision, so the cache takes 256 MiB whatever the size of the data.
_LEAST_VARIANCE = 1e-8  # As a share of the largest variance. Whitening must not amplify rounding errors.
_HALF_RANGE = 6e4


def moments(bands: Tensor, targets: Tensor) -> Tensor:
    """Return the second moments E[z z^T] over the pixels, for z = (bands, target, 1), summed over the batch."""
    rows = torch.cat([bands, targets[..., None], torch.ones_like(targets)[..., None]], -1).flatten(0, -2).double()
    return rows.T @ rows / targets[0].numel()


@torch.no_grad()
def start_linear(mixer: Mixer, products: Tensor) -> None:
    """Initialise a mixer from the `moments` in `products`.

    The linear mix is the least-squares fit. The network's input is whitened, and its output is scaled to the residual.
    """
    bands = len(products) - 2
    normal, right_side, centre = products[:bands, :bands], products[:bands, bands], products[:bands, -1]
    mix = torch.linalg.pinv(normal, hermitian=True) @ right_side
    variances, axes = torch.linalg.eigh(normal - centre[:, None] * centre)
    mixer.mix.copy_(mix)
    mixer.centre.copy_(centre)
    mixer.whitening.copy_(axes / variances.clamp(min=_LEAST_VARIANCE * float(variances[-1]) or 1).sqrt())
    mixer.scale.copy_((products[bands, bands] - mix @ right_side).clamp(min=0).sqrt())


@torch.no_grad()
def packed(mixer: Mixer, bands: Tensor, targets: Tensor) -> Tensor:
    """Return the whitened bands, and as the last channel the scaled residual of the linear mix, in half precision."""
    wanted = (targets - bands @ mixer.mix) / (float(mixer.scale) or 1)
    return torch.cat([mixer.whitened(bands), wanted[..., None]], -1).clamp(-_HALF_RANGE, _HALF_RANGE).half()


class ResidualNetwork(nn.Module):
    """A mixer's network alone: it maps whitened bands to the residual of the linear mix, in the image's unit."""

    def __init__(self, mixer: Mixer) -> None:
        super().__init__()
        self.network, self._scale = mixer.network.to(memory_format=torch.channels_last), float(mixer.scale)  # type: ignore[call-overload]

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)[..., 0] * self._scale


class Patches(OneEpoch):
    """Random batches of patches from `packed` images, each flipped and transposed at random."""

    candidates = PATCHES_A_STEP  # The patches that `blend` gets.

    def __init__(self, images: list[Tensor], scale: float, steps: int, seed: int) -> None:
        super().__init__(steps)
        self._images, self._scale, self._seed = images, scale, seed

    def move_to(self, device: torch.device) -> None:
        """Cut the patches on that device from now on."""
        self._images = [image.to(device) for image in self._images]

    def __iter__(self) -> Iterator[Examples]:
        generator = torch.Generator().manual_seed(self._seed + rank_and_world()[0])
        draws = torch.rand(self._steps, self.candidates, 6, generator=generator)
        for step in range(self._done, self._steps):
            patches = self.blend(torch.stack([self._patch(*draw) for draw in draws[step].tolist()]))
            self._done = (step + 1) % self._steps
            yield Examples(patches[..., :-1], patches[..., -1] * self._scale)

    def blend(self, batch: Tensor) -> Tensor:
        """Turn cached patches into a batch. A subclass may combine several cached parts here."""
        return batch.float()

    def _patch(self, which: float, down: float, right: float, *turns: float) -> Tensor:
        image = self._images[int(which * len(self._images))]
        side = min(PATCH, len(image))
        # Patches that stick out are moved back in, so that the image's border is seen as often as its middle.
        top, left = (
            min(max(int(share * (len(image) + side / 2)) - 3 * side // 4, 0), len(image) - side)
            for share in (down, right)
        )
        patch = image[top : top + side, left : left + side].flip([axis for axis in (0, 1) if turns[axis] < 0.5])
        return patch.transpose(0, 1) if turns[2] < 0.5 else patch


class Pixels(Patches):
    """Random batches of single pixels, for a network that sees no neighbours. It has one image, (pixels, channels)."""

    def __iter__(self) -> Iterator[Examples]:
        generator, (rows,) = torch.Generator().manual_seed(self._seed + rank_and_world()[0]), self._images
        for step in range(self._steps):
            chosen = torch.randint(len(rows), (PIXELS_A_STEP,), generator=generator)
            if step >= self._done:
                pixels, self._done = rows[chosen.to(rows.device)], (step + 1) % self._steps
                yield Examples(pixels[:, :-1], pixels[:, -1])
