"""What every linear module must do."""

import importlib.util

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp.operators import portable_call, triton_call
from learnfbp.operators.footprints import FOOTPRINTS, INTERPOLATIONS, make_footprints

GEOMETRY = lf.ParallelGeometry(6, [0.0, 0.4, 2.0, 4.1, np.pi / 2], 9, 0.5, 0.55, 3.7)
FAN = lf.FanGeometry(6, [0.0, 0.9, 2.0, 4.1, 5.2], 9, 5.0, 8.0, 0.5, 0.9, 3.7)
CONE = lf.ConeGeometry(6, FAN.angles, 9, 4, 5.0, 8.0, 0.5, 0.9, 3.7, slices=3, middle_row=1.2)
HELIX = CONE.replace(angles=np.arange(11) * 0.9, pitch=0.8)
LEANED = CONE.leaned(0.5)
MODULES = {
    "radon": lambda: lf.Radon(GEOMETRY),
    "back": lambda: lf.BackProjection(GEOMETRY, "linear"),
    "fbp": lambda: lf.FBP(GEOMETRY, "hann"),
    "mfba": lambda: lf.FBP(GEOMETRY, angular_interpolation=True, pad_edges=True),
    "fourier radon": lambda: lf.Radon(GEOMETRY, "fourier"),
    "fourier fbp": lambda: lf.FBP(GEOMETRY, "hann", "fourier", pad_edges=True),
    "fan radon": lambda: lf.Radon(FAN),
    "fan back": lambda: lf.BackProjection(FAN.replace(curved=True), "linear"),
    "fan fbp": lambda: lf.FBP(FAN, "hann"),
    "cone radon": lambda: lf.Radon(CONE),
    "cone back": lambda: lf.BackProjection(CONE.replace(roll=0.1)),
    "fdk": lambda: lf.FBP(CONE, "hann"),
    "helix radon": lambda: lf.Radon(HELIX.replace(curved=True)),
    "helix fbp": lambda: lf.FBP(HELIX, "hann"),
    "vectors radon": lambda: lf.Radon(LEANED),
    "vectors back": lambda: lf.BackProjection(LEANED.replace(parallel=True)),
    "vectors fbp": lambda: lf.FBP(LEANED, "hann"),
    "slanted fbp": lambda: lf.FBP(CONE.replace(roll=0.4).leaned(0.2), "hann"),
}


@pytest.fixture(params=MODULES)
def module(request):
    return MODULES[request.param]()


def inputs(module, *batch, dtype=torch.float64):
    shape = module.geometry.image_shape if isinstance(module, lf.Radon) else module.geometry.sinogram_shape
    return torch.randn(*batch, *shape, dtype=dtype)


@st.composite
def geometries(draw):
    angles = draw(st.lists(st.floats(-7, 7) | st.sampled_from([0, np.pi / 4, np.pi / 2]), min_size=1, max_size=20))
    spacing = draw(st.sampled_from([0.45, 0.8, 1.0, 1.7]))
    return lf.ParallelGeometry(
        draw(st.integers(1, 21)), angles, draw(st.integers(1, 40)), 1.0, spacing, draw(st.floats(-9, 40))
    )


@pytest.mark.parametrize(
    "interpolation", [pytest.param(one, marks=() if one == "linear" else pytest.mark.slow) for one in INTERPOLATIONS]
)
@given(geometry=geometries())
def test_the_transpose_is_exact(interpolation, geometry):
    image, sinogram = (
        torch.rand(3, *shape, dtype=torch.float64) for shape in (geometry.image_shape, geometry.sinogram_shape)
    )
    left = (lf.Radon(geometry, interpolation)(image) * sinogram).sum()
    right = (image * lf.BackProjection(geometry, interpolation)(sinogram)).sum()
    assert float(left) == pytest.approx(float(right), rel=1e-12, abs=1e-13)


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize(("batch", "dtype"), [(1, torch.float32), (45, torch.float32), (3, torch.float64)])
@pytest.mark.parametrize(("size", "spacing", "axis"), [(70, 1.0, 31.3), (13, 0.8, -2.2), (18, 2.1, 20.0)])
@pytest.mark.slow
def test_all_paths_agree(interpolation, batch, dtype, size, spacing, axis):
    geometry = lf.ParallelGeometry(size, np.random.default_rng(0).uniform(-4, 4, 19), 50, 1.0, spacing, axis)
    for kind, shape in ((lf.Radon, geometry.image_shape), (lf.BackProjection, geometry.sinogram_shape)):
        module, source = kind(geometry, interpolation), torch.rand(batch, *shape, dtype=dtype)
        expected = portable_call(module, source)
        error = (module(source) - expected).norm() / expected.norm()
        assert error < (1e-9 if dtype == torch.float64 else 1e-3 if interpolation == "nearest" else 2e-5)


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (0,), (33,)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_batches_and_dtypes(module, batch, dtype):
    source = inputs(module, *batch, dtype=dtype)
    result = module(source)
    assert result.dtype == dtype and result.shape[: len(batch)] == batch and result.ndim == source.ndim
    for one, expected in zip(*(both.reshape(-1, *both.shape[len(batch) :]) for both in (source, result)), strict=True):
        torch.testing.assert_close(module(one), expected, rtol=1e-4, atol=1e-4)


def test_any_view_equals_its_contiguous_copy(module):
    source = inputs(module, 4)
    for view in (source.mT.contiguous().mT, source[::2], source[:1].expand_as(source)):
        assert not view.is_contiguous()
        torch.testing.assert_close(module(view), module(view.contiguous()), rtol=0, atol=1e-13)


def test_derivatives_of_first_and_second_order(module):
    source = inputs(module).requires_grad_()
    assert torch.autograd.gradcheck(module, source, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: module(x) ** 2, source, fast_mode=True)


def test_function_transforms(module):
    source = inputs(module, 3)
    torch.testing.assert_close(torch.vmap(module, in_dims=1)(source.movedim(0, 1)), module(source))
    gradients = torch.vmap(torch.func.grad(lambda x: module(x).square().sum()))(source)
    (expected,) = torch.autograd.grad(module(source.requires_grad_()).square().sum(), source)
    torch.testing.assert_close(gradients, expected)


@pytest.mark.slow
def test_compiles_without_a_graph_break(module):
    source = inputs(module, 2).requires_grad_()
    results = [f(source) for f in (torch.compile(module, fullgraph=True, backend="aot_eager"), module)]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(result.square().sum(), source) for result in results))


@pytest.mark.parametrize("forward", [True, False])
def test_the_custom_operator_is_well_formed(forward):
    source = torch.rand(2, *(GEOMETRY.image_shape if forward else GEOMETRY.sinogram_shape), requires_grad=True)
    results = torch.library.opcheck(torch.ops.learnfbp.radon, (source, forward, *make_footprints(GEOMETRY, "exact")))
    assert set(results.values()) == {"SUCCESS"}


def test_bad_tensors_are_refused(module):
    source = inputs(module)
    for bad, words in ((source.numpy(), "as_tensor"), (source.int(), "float"), (source[1:], "shape")):
        with pytest.raises(lf.InputError, match=words):
            module(bad)


def test_all_paths_agree_on_swept_footprints():
    fbp = lf.FBP(lf.ParallelGeometry(70, 40), "hann", "nearest", angular_interpolation=True)
    sinogram = torch.rand(1, *fbp.geometry.sinogram_shape)
    portable = torch.export.export(fbp, (sinogram,)).module()(sinogram)
    for image in (fbp(sinogram), fbp(sinogram.double()).float()):
        assert (image - portable).norm() < 1e-3 * portable.norm()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["radon", "fan fbp"])
def test_forward_derivatives_survive_the_compiler(name):
    module = MODULES[name]()
    source, tangent = inputs(module, 2)
    compiled = torch.compile(lambda x: torch.func.jvp(module, (x,), (tangent,))[1], backend="aot_eager")
    torch.testing.assert_close(compiled(source), module(tangent))
    jacobian = torch.compile(torch.func.jacfwd(module), backend="aot_eager")(source)
    torch.testing.assert_close(jacobian, torch.func.jacrev(module)(source))


@pytest.mark.parametrize("batch", [(), (1,), (2, 9)])
def test_a_result_may_be_changed_in_place(module, batch):
    source = inputs(module, *batch).requires_grad_()
    result = module(source)
    result *= 3
    torch.testing.assert_close(*(torch.autograd.grad(one.sum(), source) for one in (result, 3 * module(source))))


# Odd sizes, offset axes, angles on the axes and the diagonals, and blocks that are not full in any dimension.
ANGLES = [0.0, np.pi / 4, np.pi / 2, 3 * np.pi / 4, 2.9, 4.1]
BEAMS = {
    "parallel": lf.ParallelGeometry(13, ANGLES, 23, 1.0, 0.8, 9.3),
    "flat": lf.FanGeometry(13, ANGLES, 23, 30.0, 50.0, 1.0, 1.4, 9.3),
    "curved": lf.FanGeometry(13, ANGLES, 23, 30.0, 50.0, 1.0, 1.9, 9.3, curved=True),
    "cone": lf.ConeGeometry(7, ANGLES, 11, 5, 20.0, 40.0, 1.0, 1.7, 4.3, slices=3, middle_row=1.4, row_spacing=2.3),
}
needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Triton is not installed")


@pytest.mark.slow
@needs_triton
@pytest.mark.parametrize("interpolation", FOOTPRINTS)
@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.filterwarnings("error::learnfbp.LearnFBPWarning")
def test_the_triton_kernels_agree_with_the_cpu_and_are_transposes(beam, interpolation, unchecked_triton):
    geometry = BEAMS[beam]
    radon, back = lf.Radon(geometry, interpolation), lf.BackProjection(geometry, interpolation)
    image, data = (
        torch.rand(3, *shape, dtype=torch.float64) for shape in (geometry.image_shape, geometry.sinogram_shape)
    )
    left, right = (triton_call(radon, image) * data).sum(), (image * triton_call(back, data)).sum()
    assert float(left) == pytest.approx(float(right), rel=1e-12)
    for module, source in ((radon, image[0].float()), (back, data[0].float())):
        expected = module(source)
        assert (triton_call(module, source) - expected).norm() < 1e-5 * expected.norm()
