"""Every module, under autocast and on a device without float64."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import learnfbp as lf
from learnfbp import metrics
from learnfbp.models import Discrepancy
from learnfbp.operators import portable_call
from learnfbp.scans import Rebinning

GEOMETRY = lf.ParallelGeometry(12, 16)
CIRCLE = GEOMETRY.replace(angles=np.arange(16) * np.pi / 8)
STORED = Path(__file__).parent / "files"
ON_SINOGRAMS = {
    "back-projection": lambda: lf.BackProjection(GEOMETRY),
    "portable back-projection": lambda: partial(portable_call, lf.BackProjection(GEOMETRY, "cubic")),
    "fbp": lambda: lf.FBP(GEOMETRY, "hann", pad_edges=True),
    "learnable": lambda: lf.FBP(GEOMETRY, learnable=True, per_angle=True),
    "mfba": lambda: lf.FBP(GEOMETRY, angular_interpolation=True),
    "svd": lambda: lf.Spectral(GEOMETRY, learnable=True),
    "tikhonov": lambda: Discrepancy(lf.Spectral(GEOMETRY), "tikhonov", 0.1),
    "truncated": lambda: Discrepancy(lf.Spectral(GEOMETRY), "truncated-svd", 0.1),
    "stored bank": lambda: lf.load(STORED / "v1-bank.npz"),
    "rebinning": lambda: Rebinning(CIRCLE),
    "fourier": lambda: lf.FBP(GEOMETRY, "hann", "fourier"),
    "fan": lambda: lf.FBP(lf.FanGeometry(12, 16, 19, 2.0, 3.0, curved=True), learnable=True),
    "convolutions": lambda: lf.FilterBank(GEOMETRY, 3, 4, "fourier", layers=2),
}
ON_IMAGES = {"radon": lambda: lf.Radon(GEOMETRY), "portable radon": lambda: partial(portable_call, lf.Radon(GEOMETRY))}
FROM_THE_SCAN = {name: partial(lf.FBP, GEOMETRY, name) for name in ("auto", "mr-fbp", "optimized-noisy")}
FROM_THE_SCAN["noise"] = lambda: partial(lf.estimate_noise, geometry=GEOMETRY)
MODULES = ON_SINOGRAMS | ON_IMAGES | FROM_THE_SCAN
pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")


def input_for(name, module, batch):
    geometry = getattr(module, "geometry", GEOMETRY) if name == "stored bank" else GEOMETRY
    images = torch.rand(batch, *geometry.image_shape)
    return images if name in ON_IMAGES else lf.Radon(geometry)(images)


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast_and_half_precision_change_nothing(name, half):
    module = MODULES[name]()
    source = input_for(name, module, 32).to(half).requires_grad_()
    expected = module(source.float())
    with torch.autocast("cpu", half):
        results = [module(source.float()), module(source)]
    assert all(torch.equal(result, expected) for result in [*results, module(source)])
    if name != "noise":
        gradients = [torch.autograd.grad(result.square().sum(), source)[0] for result in (expected, results[1])]
        assert torch.equal(*gradients)


class AppleGPU(TorchDispatchMode):
    """Fails on what Apple's GPUs lack, for tensors on the `meta` device."""

    calls = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        there = [one for one in tree_leaves(result) if isinstance(one, torch.Tensor) and one.is_meta]
        assert not any(one.dtype in (torch.float64, torch.complex128) for one in there), function
        assert not (there and "embedding_bag" in str(function))
        self.calls += bool(there)
        return result


@pytest.mark.parametrize("name", ON_SINOGRAMS | ON_IMAGES)
@pytest.mark.parametrize("batch", [1, 3])
def test_no_module_needs_float64_on_its_device(name, batch):
    module = MODULES[name]()
    source = input_for(name, module, batch).to("meta").requires_grad_()
    with AppleGPU() as device:
        module = module.to("meta") if isinstance(module, torch.nn.Module) else module
        module(source).sum().backward()
    assert device.calls and source.grad.shape == source.shape


@pytest.mark.parametrize(
    "metric", [metrics.mse, metrics.psnr, metrics.ssim, metrics.relative_l2_error, metrics.relative_bv_error]
)
def test_no_metric_needs_float64_on_its_device(metric):
    with AppleGPU():
        images = torch.empty(3, 8, 8, device="meta")
        assert metric(images, images, *[1.0] * (metric is metrics.relative_bv_error)).shape == (3,)


def test_a_filter_leaves_its_device_before_it_is_widened():
    class OnlyCopies(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            if function is torch.ops.aten._to_copy.default and arguments[0].is_meta:
                assert keywords.get("dtype") != torch.float64
                return torch.ones(arguments[0].shape)
            return function(*arguments, **keywords or {})

    window = torch.empty(5, device="meta")
    with OnlyCopies():
        assert lf.Filter(window, 1.0).window.dtype == torch.float64


class TenBits(TorchDispatchMode):
    """Multiplies matrices as a GPU does under TF32."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function._opname in ("mm", "bmm", "mv") and arguments[0].dtype == torch.float32:
            arguments = [
                ((one.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32) for one in arguments
            ]
        return function(*arguments, **keywords or {})


@pytest.mark.parametrize("name", ["fbp", "mfba", "svd", "fan", "convolutions"])
def test_tf32_changes_neither_an_image_nor_a_gradient(name):
    def image_and_gradient():
        image = module(source)
        return image, torch.autograd.grad(image.square().sum(), source)[0]

    # The bare pseudo-inverse magnifies the rounding of float32 itself.
    module = lf.load(STORED / "v1-svd.npz") if name == "svd" else MODULES[name]()
    source = input_for("stored bank" if name == "svd" else name, module, 32).requires_grad_()
    expected = image_and_gradient()
    torch.set_float32_matmul_precision("high")
    try:
        with TenBits():
            found = image_and_gradient()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert all((one - other).norm() < 1e-4 * other.norm() for one, other in zip(found, expected, strict=True))
