import pytest
import torch
from torchmetrics.functional.image import peak_signal_noise_ratio

from learnfbp import metrics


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
