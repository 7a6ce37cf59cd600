"""What can be shown of the GPU kernels without a GPU, beyond the contract."""

import itertools
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.evaluation import gpu
from learnfbp.operators import triton_call
from learnfbp.operators.backends import compute
from learnfbp.operators.footprints import FOOTPRINTS
from learnfbp.operators.triton import guard, launch, layout

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("error::learnfbp.LearnFBPWarning")

ANGLES = [0.0, np.pi / 4, 2.0, 4.1]
PARALLEL = lf.ParallelGeometry(7, ANGLES, 9, 1.0, 1.3, 3.6)
FAN = lf.FanGeometry(7, ANGLES, 9, 20.0, 40.0, 1.0, 2.6, 3.6)
CONE = lf.ConeGeometry(5, ANGLES, 7, 3, 20.0, 40.0, 1.0, 2.6, 3.2, slices=5, middle_row=0.8)
GEOMETRIES = (PARALLEL, FAN, FAN.replace(curved=True), CONE)


def fbp_table(geometry, interpolation, **options):
    with warnings.catch_warnings(action="ignore"):  # So few views lose lines.
        plan = lf.FBP(geometry, interpolation=interpolation, **options).plan
    return plan._footprints if geometry is PARALLEL else plan._rays


@pytest.mark.parametrize(
    "rays",
    [
        *(fbp_table(geometry, "linear") for geometry in GEOMETRIES),
        *(fbp_table(FAN, name) for name in ("exact", "nearest", "cubic")),
        fbp_table(PARALLEL, "nearest", angular_interpolation=True),
    ],
)
def test_the_weights_of_fbp_and_its_gradient_are_the_portable_ones(rays):
    for forward, shape in ((True, rays.image_shape), (False, rays.sinogram_shape)):
        source = torch.rand(5, *shape, dtype=torch.float64)
        expected = compute(source, rays, forward, "portable")
        assert (launch.launch(source, rays, forward) - expected).norm() < 1e-9 * expected.norm()


def test_a_rolled_cone_passes_its_self_check(fresh_triton):
    module, volume = lf.Radon(CONE.replace(roll=0.1), "linear"), torch.rand(CONE.image_shape)
    torch.testing.assert_close(triton_call(module, volume), module(volume))
    assert guard._passed


def wrong_kernel(monkeypatch):
    module = launch.kernels(interpreted=True)
    monkeypatch.setattr(module, "SIN", module.COS)


def no_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(launch, "kernels", launch.kernels.__wrapped__)


@pytest.mark.parametrize(("spoil", "words"), [(wrong_kernel, "differs"), (no_triton, "triton")])
def test_a_failure_warns_once_and_the_result_is_still_right(fresh_triton, monkeypatch, spoil, words):
    spoil(monkeypatch)
    module, data = lf.BackProjection(PARALLEL), torch.rand(2, *PARALLEL.sinogram_shape)
    with pytest.warns(lf.LearnFBPWarning, match=words) as caught:
        results = [triton_call(module, data), triton_call(module, data.double()).float()]
    assert len(caught) == 1
    for result in results:
        torch.testing.assert_close(result, module(data))


def test_the_switch_keeps_the_kernels_from_running(fresh_triton, monkeypatch):
    wrong_kernel(monkeypatch)
    monkeypatch.setenv("LEARNFBP_TRITON", "0")
    module, data = lf.BackProjection(PARALLEL), torch.rand(PARALLEL.sinogram_shape)
    torch.testing.assert_close(triton_call(module, data), module(data))


def every_variant():
    tables = [lf.Radon(geometry, name)._table for geometry in GEOMETRIES for name in FOOTPRINTS]
    tables += [fbp_table(geometry, name) for geometry in GEOMETRIES for name in FOOTPRINTS]
    tables.append(fbp_table(PARALLEL, "nearest", angular_interpolation=True))
    # A single item has the same code, and needs fewer registers than a batch. So one for each beam will do.
    singles = {layout.variant_for(lf.Radon(geometry)._table, 1) for geometry in GEOMETRIES}
    return sorted(singles | {layout.variant_for(rays, 2) for rays in tables})


def compiled(kernel, variant, number_type, target):
    kinds = [f"*{number_type}"] * 6 + ["i32"] * 10 + ["constexpr"] * len(variant)
    source = triton.compiler.ASTSource(kernel, dict(zip(kernel.arg_names, kinds, strict=True)), variant._asdict())
    return triton.compile(source, triton.backends.compiler.GPUTarget(*target), launch.OPTIONS[target[0]])


def spilled_bytes(binary, target, folder):
    if target[0] == "hip":
        return int(re.search(r"\.private_segment_fixed_size:\s*(\d+)", binary.asm["amdgcn"])[1])
    (folder / "kernel.cubin").write_bytes(binary.asm["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", folder / "kernel.cubin"]
    usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return sum(int(re.search(rf"{kind}:(\d+)", usage)[1]) for kind in ("STACK", "LOCAL"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "target", [("cuda", 80, 32), ("cuda", 90, 32), ("hip", "gfx942", 64)], ids=lambda one: str(one[1])
)
def test_every_kernel_compiles_and_float32_spills_no_registers(target, tmp_path):
    module, variants = launch.kernels(interpreted=False), every_variant()
    for kernel, variant in itertools.product((module.project, module.back_project), variants):
        binary = compiled(kernel, variant, "fp32", target)
        assert spilled_bytes(binary, target, tmp_path) == 0, variant
        assert "atomic" not in binary.asm["ttir"]
    for kernel, variant in itertools.product(
        (module.project, module.back_project), {one.beam: one for one in variants}.values()
    ):
        assert "f64" in compiled(kernel, variant, "fp64", target).asm["ttir"]


def test_the_command_prints_a_table_and_fails_on_a_wrong_kernel(cli, fresh_triton, monkeypatch):
    monkeypatch.setattr(gpu, "_SMALL", {"parallel": PARALLEL})
    monkeypatch.setattr(gpu, "FOOTPRINTS", ["linear"])
    assert re.search(r"\| parallel \| linear \| \S+ \| \S+ \| ok \|", cli("check-gpu", "--device", "cpu"))
    wrong_kernel(monkeypatch)
    assert "WRONG" in cli("check-gpu", "--device", "cpu", fails="LEARNFBP_TRITON=0")
    monkeypatch.setattr(gpu, "_LARGE", {"cone": (lf.ConeGeometry(8, 20, 9, 3, 3.0, 6.0), 2)})
    assert [row["work"] for row in gpu.timings(torch.device("cpu"))] == ["Radon", "BackProjection", "FBP"]
