import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.models import mixers


def trained(geometry, **options):
    bank = lf.FilterBank(geometry, 3, 6, layers=4, **options).requires_grad_(False)
    for parameter in bank.parameters():
        parameter += 0.1 * torch.randn_like(parameter)
    return bank


@pytest.mark.parametrize("size", [1, 31, 50])
@pytest.mark.parametrize("dilated", [False, True])
def test_tiles_leave_no_seams(size, dilated, monkeypatch):
    bank = trained(lf.ParallelGeometry(size, 20), dilated=dilated)
    sinogram = torch.rand(2, *bank.geometry.sinogram_shape)
    monkeypatch.setattr(mixers, "_TILE", 8)
    torch.testing.assert_close(bank(sinogram), bank.mixer(bank.bands(sinogram)), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["linear", "fourier"])
def test_a_bank_compiles(interpolation):
    bank = trained(lf.ParallelGeometry(13, 16), interpolation=interpolation)
    sinograms = torch.rand(2, *bank.geometry.sinogram_shape)
    torch.testing.assert_close(torch.compile(bank, fullgraph=True, backend="aot_eager")(sinograms), bank(sinograms))


def test_a_bank_serves_another_axis(tmp_path, lopsided):
    first = lf.ParallelGeometry(48, 90, 80)
    bank, second = trained(first), first.replace(axis=first.axis + 4)
    bank.windows.copy_(lf.FilterBank(first, 3).windows)
    bank.save(tmp_path / "bank.npz")
    carried = lf.load(tmp_path / "bank.npz", second)(lopsided.sinogram(second))
    torch.testing.assert_close(carried, bank(lopsided.sinogram(first)), atol=5e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: trained(lf.ParallelGeometry(13, 16)),
        lambda: trained(lf.ParallelGeometry(13, 16), interpolation="fourier", pad_edges=True, dilated=True),
        lambda: trained(lf.FanGeometry(12, 16, 21, 2.0, 3.0, curved=True)),
        lambda: lf.FBP(lf.ParallelGeometry(13, 16), "hann", "fourier"),
        lambda: lf.FBP(lf.FanGeometry(12, 16, 21, 2.0, 3.0), "hann"),
    ],
)
def test_the_torch_export_gives_the_same_images(cli, make):
    model = make()
    model.save("model.npz")
    cli("export", "model.npz", "--to", "torch", "-o", "model.pt2")
    sinograms = torch.rand(5, *model.geometry.sinogram_shape)
    np.testing.assert_allclose(torch.export.load("model.pt2").module()(sinograms), model(sinograms), atol=2e-3)
