"""A fake GPU. Its tensors claim to be on the `meta` device, hold real values, and refuse to meet those of the CPU."""

import threading
import time
from contextlib import ExitStack

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import learnfbp as lf
from learnfbp import devices
from learnfbp.data import Examples
from learnfbp.models import VolumeBank
from learnfbp.operators import portable_call
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.imaging import streaming
from learnfbp.training import TrainerSettings, adam, mean_loss
from learnfbp.training.recorruption import RecorruptedPatches

FAKE = torch.device("meta")
CONE = lf.ConeGeometry(32, 40, 32, 12, 100.0, 200.0, 1.0, 2.0)
pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")


class There(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        tensor = cls._make_wrapper_subclass(cls, held.shape, held.stride(), dtype=held.dtype, device=FAKE)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        return FakeGPU.run(function, arguments, keywords or {})


class FakeGPU(TorchDispatchMode):
    ran = frozenset()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        return self.run(function, arguments, keywords or {})

    @classmethod
    def run(cls, function, arguments, keywords):
        tensors = [one for one in tree_leaves((arguments, keywords)) if isinstance(one, torch.Tensor)]
        is_there = any(isinstance(one, There) for one in tensors)
        if is_there and function.namespace == "aten" and function._opname != "copy_":
            assert all(isinstance(one, There) or one.ndim == 0 for one in tensors), f"{function} mixes devices"
        if (device := keywords.get("device")) is not None:
            is_there, keywords = device.type == "meta", keywords | {"device": devices.CPU}
        if is_there:
            cls.ran |= {function._opname}
        if function._opname == "_conj":  # A lazy conjugate would be lost in here.
            function = torch.ops.aten._conj_physical.default
        held = tree_map(lambda one: one.held if isinstance(one, There) else one, (arguments, keywords))
        result = function(*held[0], **held[1])
        if function._schema.is_mutable and isinstance(result, torch.Tensor):
            return arguments[0]
        return tree_map(lambda one: There(one) if is_there and isinstance(one, torch.Tensor) else one, result)


@pytest.fixture
def gpu(monkeypatch):
    """A mode holds for one thread, so each worker enters its own."""
    monkeypatch.setattr(devices, "_present", lambda: [FAKE])
    monkeypatch.setattr(FakeGPU, "ran", frozenset())
    use_threads = streaming.use_threads
    monkeypatch.setattr(
        streaming, "use_threads", lambda count: (use_threads(count), torch._C._push_on_torch_dispatch_stack(FakeGPU()))
    )
    with ExitStack() as stack:
        yield lambda: stack.enter_context(FakeGPU())


def perturbed(model):
    for parameter in model.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    return model


MODELS = {
    "auto": lambda _: None,
    "window": lambda geometry: perturbed(lf.FBP(geometry, learnable=True, across_slices=True)),
    "bank": lambda geometry: perturbed(lf.FilterBank(geometry, 3, 4, layers=2)),
    "volume bank": lambda geometry: perturbed(VolumeBank(geometry, 4, 2)),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("beam", [{}, {"cone": (100, 200)}], ids=["parallel", "cone"])
def test_reconstruct_leaves_no_tensor_behind(gpu, balls, tmp_path, name, beam):
    np.save(tmp_path / "scan.npy", type(balls)(0.5).integrals(CONE) + torch.randn(CONE.sinogram_shape))
    known = {"layout": "sinograms", "transpose": False, "values": "line-integrals", "angles": CONE.angles}
    scan, design = read_scan(tmp_path / "scan.npy", detector_spacing=2.0, **known, **beam), "auto"
    options = {"axis": 15.5, "skip": "all", "interpolation": "linear"}
    if model := MODELS[name](Reconstruction(scan, **options).geometry):
        model.save(design := tmp_path / "model.npz")
    expected = Reconstruction(scan, design, **options).images()
    gpu()
    Reconstruction(scan, design, device="auto", **options).write(tmp_path / "out.npy")
    assert FakeGPU.ran & {"radon", "cone"} and ("bank" in name) == ("convolution" in FakeGPU.ran)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, atol=1e-4)


@pytest.mark.parametrize(
    "radon",
    [lf.Radon(lf.ParallelGeometry(9, 7), name) for name in ("exact", "fourier")]
    + [lf.Radon(geometry) for geometry in (CONE.plane, CONE.replace(angles=3, roll=0.1))],
    ids=["parallel", "fourier", "fan", "cone"],
)
def test_the_portable_path_leaves_none_either(gpu, radon):
    back, image = lf.BackProjection(radon.geometry, radon.interpolation), torch.rand(2, *radon.geometry.image_shape)
    expected = back(radon(image))
    gpu()
    found = portable_call(back, portable_call(radon, image.to(FAKE)))
    assert isinstance(found, There) and (found.cpu() - expected).norm() < 1e-4 * expected.norm()


def test_training_cuts_its_batches_on_the_device(gpu, small_data, monkeypatch):
    def batches():
        patches = RecorruptedPatches([torch.rand(50, 50, 3, 6, generator=torch.Generator().manual_seed(0))], 1.0, 2, 0)
        patches.slice_flip = torch.eye(6).flip(0)
        return patches

    data, expected, moved = small_data(), next(iter(batches())), batches()
    loss = mean_loss(fbp := lf.FBP(data.geometry), data.examples("test"))
    examples = list(data.examples("test"))
    gpu()
    monkeypatch.setattr(adam.Regression, "device", FAKE)
    adam.Regression(fbp, adam.Stage("any", []), 2, 1.0, moved).on_fit_start()
    found = next(iter(moved))
    assert isinstance(found.inputs, There) and torch.equal(found.inputs.cpu(), expected.inputs)
    assert mean_loss(fbp, examples, FAKE) == pytest.approx(loss, rel=1e-5)
    assert TrainerSettings.on(torch.device("cuda:1")).hardware["devices"] == [1]


def test_training_hands_its_cache_to_the_trainers_device():
    class Cache(list):
        device = None

        def move_to(self, device):
            self.device = device

    model, cache = torch.nn.Linear(2, 2), Cache([Examples(torch.ones(1, 2), torch.zeros(1, 2))])
    adam.train(model, adam.Stage("any", [(0.1, list(model.parameters()))], steps=1), cache, TrainerSettings(), 1.0)
    assert cache.device == devices.CPU


def test_a_device_that_is_not_there_is_named(cli, monkeypatch):
    monkeypatch.setattr(devices, "_present", list)
    np.save("scan.npy", lf.data.shepp_logan(0.4).sinogram(lf.ParallelGeometry(32, 40)))
    cli("reconstruct", "scan.npy", "-o", "out.npy", "--device", "cuda", fails="Choose from: auto, cpu.")
    assert "no GPU was found" in cli("reconstruct", "scan.npy", "-o", "out.npy", "--device", "auto")
    cli("check-gpu", fails="--device cpu")


@pytest.mark.parametrize("beam", [{}, {"cone": (100, 200)}], ids=["parallel", "cone"])
def test_one_thread_at_a_time_uses_an_apple_gpu(balls, tmp_path, monkeypatch, beam):
    move, inside, counts = torch.Tensor.to, set(), []

    def slowly(tensor, *given, **named):
        if any(isinstance(one, torch.device) and one.type == "mps" for one in given):
            inside.add(threading.get_ident()), time.sleep(0.02), counts.append(len(inside))
            inside.discard(threading.get_ident())
            return tensor
        return move(tensor, *given, **named)

    zeros, threads = torch.zeros, torch.get_num_threads()
    np.save(tmp_path / "scan.npy", balls.integrals(CONE.replace(rows=70, middle_row=None)))
    known = {"layout": "sinograms", "transpose": False, "values": "line-integrals", "angles": CONE.angles}
    monkeypatch.setattr(devices, "_present", lambda: [torch.device("mps", 0)])
    monkeypatch.setattr(torch.Tensor, "to", slowly)
    monkeypatch.setattr(torch, "zeros", lambda *given, device=None, **named: zeros(*given, **named))
    monkeypatch.setattr(streaming, "_MOST_SLICES", 4)
    torch.set_num_threads(3)
    try:
        scan = read_scan(tmp_path / "scan.npy", detector_spacing=2.0, **known, **beam)
        Reconstruction(scan, axis=15.5, skip="all", device="auto").write(tmp_path / "out.npy")
    finally:
        torch.set_num_threads(threads)
    assert set(counts) == {1}
