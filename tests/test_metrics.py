from functools import partial

import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity
from torchmetrics.functional.image import peak_signal_noise_ratio

from learnfbp import InputError, metrics

pytestmark = pytest.mark.quick


def test_psnr_agrees_with_torchmetrics():
    truth, image = 3 * torch.rand(2, 16, 16), torch.rand(2, 16, 16)
    expected = [
        float(peak_signal_noise_ratio(a, b, float(b.max() - b.min()))) for a, b in zip(image, truth, strict=True)
    ]
    assert metrics.psnr(image, truth).tolist() == pytest.approx(expected, abs=1e-4)


def test_ssim_of_constant_images_is_the_luminance_term():
    value = metrics.ssim(torch.full((2, 3, 9, 9), 0.25), torch.full((9, 9), 0.5), data_range=1)
    assert value.shape == (2, 3)
    assert value.flatten().tolist() == pytest.approx([(0.25 + 1e-4) / (0.3125 + 1e-4)] * 6)


def test_relative_errors_of_a_step():
    truth = torch.ones(10, 10)
    image = truth.clone()
    image[:, 5:] += 1
    assert float(metrics.relative_l2_error(image, truth)) == pytest.approx(0.5**0.5)
    # Half the unit square, plus an edge of length one.
    assert float(metrics.relative_bv_error(image, truth, pixel_size=0.1)) == pytest.approx(1.5)
    assert float(metrics.relative_l2_error(image, truth, mask=image == 1)) == 0


@pytest.mark.parametrize("shape", [(7, 7), (20, 13), (7, 9, 12)])
@pytest.mark.parametrize("data_range", [None, 2.5])
def test_ssim_equals_scikit_images(shape, data_range):
    truths = 100 + torch.rand(3, *shape)
    images = truths + 0.2 * torch.randn_like(truths)
    expected = [
        structural_similarity(image, truth, data_range=data_range or np.ptp(truth))
        for image, truth in zip(images.double().numpy(), truths.double().numpy(), strict=True)
    ]
    assert metrics.ssim(images, truths, data_range, len(shape)).tolist() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("shape", [(8, 9), (7, 8, 7)])
def test_ssim_has_the_gradient_of_finite_differences(shape):
    image, truth = torch.rand(2, *shape, dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda one: metrics.ssim(one, truth, None, len(shape)), image.requires_grad_())


@pytest.mark.parametrize("name", metrics.__all__)
def test_a_channel_axis_does_not_set_a_batch_against_itself(name):
    images, truths = torch.rand(2, 4, 9, 9)
    options = {"mask": truths > 0.2} if name.startswith("relative") else {}
    metric = partial(getattr(metrics, name), **options, **({"pixel_size": 1} if "bv" in name else {}))
    for pair in ((images[:, None], truths), (images, truths[:, None]), (images[:, None], truths[:, None])):
        assert torch.equal(metric(*pair).flatten(), metric(images, truths))
    for wrong in (images[:3], images[:3, None], images[..., :8]):
        with pytest.raises(InputError, match="same shape"):
            metric(wrong, truths)
