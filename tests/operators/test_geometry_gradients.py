"""Gradients with respect to the angles, the axis and the vectors, against finite differences of rebuilt modules."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import learnfbp as lf

pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
RANDOM = np.random.default_rng(0)


def uneven(count, degrees):
    return np.radians((np.arange(count) + RANDOM.uniform(-0.3, 0.3, count)) * degrees / count + 1)


def smooth(shape, seed):
    return torch.from_numpy(gaussian_filter(np.random.default_rng(seed).normal(1, 3, shape), 1))


FLAT = {
    "parallel": lf.ParallelGeometry(16, uneven(9, 180), 25, axis=12.3),
    "wedge": lf.ParallelGeometry(16, uneven(12, 70), 25, axis=11.6),
    "fan": lf.FanGeometry(16, uneven(11, 360), 26, 2.0, 4.0, axis=13.2),
    "short fan": lf.FanGeometry(16, uneven(20, 230), 26, 2.0, 4.0, axis=12.1, curved=True),
}
MODULES = {
    "radon": lf.Radon,
    "back": lf.BackProjection,
    "fbp": partial(lf.FBP, filter="hann"),
    "padded": partial(lf.FBP, pad_edges=True),
}


def source_and_probe(module, geometry):
    image, sinogram = smooth(geometry.image_shape, 1), smooth(geometry.sinogram_shape, 2)
    return (image, sinogram) if isinstance(module, lf.Radon) else (sinogram, image)


@pytest.mark.parametrize("kind", MODULES)
@pytest.mark.parametrize("beam", FLAT)
def test_angles_and_axis(beam, kind):
    geometry, make = FLAT[beam], MODULES[kind]
    module = make(geometry.replace(angles=geometry.views, axis=None))
    source, probe = source_and_probe(module, geometry)

    def loss(numbers):
        return float((make(geometry.replace(angles=numbers[1:], axis=numbers[0]))(source) * probe).sum())

    numbers = np.array([geometry.axis, *geometry.angles])
    wanted = np.array([loss(numbers + one) - loss(numbers - one) for one in 1e-6 * np.eye(len(numbers))]) / 2e-6
    for dtype, bound in ((torch.float64, 2e-3), (torch.float32, 0.03)):
        given = torch.tensor(numbers, dtype=dtype, requires_grad=True)
        value = (module(source.to(dtype), angles=given[1:], axis=given[0]) * probe).sum()
        value.backward()
        assert value.item() == pytest.approx(loss(numbers), rel=1e-3)
        assert np.abs(given.grad.numpy()[1:] - wanted[1:]).max() < bound * np.abs(wanted[1:]).max()
        assert given.grad[0].item() == pytest.approx(wanted[0], abs=bound * np.abs(wanted).max())


CONE = lf.ConeGeometry(10, uneven(14, 360), 16, rows=9, source_axis=2.5, source_detector=5.0, slices=6)
PARALLEL = CONE.leaned(0.4).vectors() * np.repeat([-1, 0, 0.5, 0.5], 3)
PATHS = {
    "cone": CONE,
    "short": CONE.replace(angles=uneven(16, 220)),
    "rolled": CONE.replace(roll=0.3),
    "helix": CONE.replace(angles=uneven(30, 720), pitch=0.3),
    "laminography": CONE.leaned(0.5),
    "parallel": CONE.leaned(0.4).replace(vectors=PARALLEL, parallel=True),
}


@pytest.mark.parametrize("name", PATHS)
def test_fbp_has_the_gradient_of_its_vectors(name):
    geometry, random = PATHS[name], np.random.default_rng(3)
    table = geometry.vectors() + random.normal(0, 1e-3, (geometry.views, 12))
    sinogram, probe = smooth(geometry.sinogram_shape, 1), smooth(geometry.image_shape, 2)
    fbp, vectors = lf.FBP(geometry, "hann"), torch.tensor(table, requires_grad=True)
    volume = fbp(sinogram, vectors=vectors)
    (volume * probe).sum().backward()
    rebuilt = lf.FBP(lf.VectorGeometry(10, table, 16, 9, 6, 0.1, geometry.has_parallel_rays), "hann")
    torch.testing.assert_close(
        volume.detach(), rebuilt(sinogram), rtol=0, atol=2e-3 * float(volume.detach().abs().max())
    )

    directions = torch.from_numpy(random.normal(size=(5, *table.shape)))
    ends = [[fbp(sinogram, vectors=vectors.detach() + step * one) for one in directions] for step in (1e-8, -1e-8)]
    wanted = ((torch.stack(ends[0]) - torch.stack(ends[1])) * probe).sum((1, 2, 3)) / 2e-8
    assert ((directions * vectors.grad).sum((1, 2)) - wanted).abs().max() < 2e-3 * wanted.abs().max()


def test_a_wrong_axis_and_wrong_angles_are_recovered():
    geometry, image = lf.ParallelGeometry(32, 12), smooth((32, 32), 4).float()
    true = torch.tensor(geometry.angles) + 0.03 * torch.randn(12, generator=torch.Generator().manual_seed(0))
    data = lf.Radon(geometry.replace(angles=true, axis=geometry.axis + 0.8), "cubic")(image)
    angles, axis = (torch.tensor(one, requires_grad=True) for one in (geometry.angles, geometry.axis))
    optimizer = torch.optim.Adam([{"params": [angles], "lr": 0.003}, {"params": [axis], "lr": 0.05}])
    for _ in range(120):
        optimizer.zero_grad()
        (lf.Radon(geometry, "cubic")(image, angles=angles, axis=axis) - data).square().sum().backward()
        optimizer.step()
    assert (angles - true).abs().max() < 0.003 and abs(axis - geometry.axis - 0.8) < 0.02


@pytest.mark.parametrize("options", [{"learnable": True}, {"filter": "auto"}, {"interpolation": "fourier"}])
def test_every_fbp_passes_gradients_on(options):
    geometry = lf.ParallelGeometry(24, uneven(24, 180), 36)
    sinograms, fbp = smooth((2, 24, 36), 0).requires_grad_(), lf.FBP(geometry, **options).double()
    angles, axis = (torch.tensor(one, dtype=torch.float64, requires_grad=True) for one in (geometry.angles, 27.2))
    fbp(sinograms, angles=angles, axis=axis).square().sum().backward()
    assert all(one.grad.abs().sum() > 0 for one in (sinograms, angles, axis, *fbp.parameters()))


def test_no_gradient_vanishes_silently():
    angles, vectors = (torch.tensor(one, requires_grad=True) for one in (CONE.angles, CONE.vectors()))
    flat, image = lf.ParallelGeometry(8, 14), torch.ones(8, 8)
    for call, words in [
        (lambda: lf.ParallelGeometry(64, angles), r"Radon\(geometry\)\(image, angles=angles\)"),
        (lambda: flat.replace(axis=angles[0]), "axis=axis"),
        (lambda: CONE.leaned(math.radians(20)).replace(vectors=vectors), "vectors=vectors"),
        (lambda: lf.Radon(CONE)(torch.ones(CONE.image_shape), angles=angles), "as vectors="),
        (lambda: lf.Radon(flat, "nearest")(image, angles=angles), "no gradient"),
        (lambda: lf.FBP(flat, angular_interpolation=True)(lf.Radon(flat)(image), angles=angles), "no gradient"),
        (lambda: lf.Radon(flat)(image, axis=angles), "one number"),
        (lambda: lf.FBP(flat)(lf.Radon(flat)(image), vectors=vectors), "is flat"),
    ]:
        with pytest.raises(lf.InputError, match=words):
            call()
    assert lf.ParallelGeometry(64, angles.detach()).views == 14
