"""The sections of benchmark.py on cone beams: the operators beside RTK's, and the whole of `reconstruct`."""

import importlib.util
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from torch import Tensor

import learnfbp as lf
from benchmarks.large import timed_command
from benchmarks.timing import Rows, medians

SIZES = {256: 256, 512: 128}  # Voxels along a side, and views. Both programs take as long for each view.
_SOURCE = 3  # The source's distance from the axis, in widths of the volume. The fan then opens by 19 degrees.
_LARGE_SIZE, _LARGE_VIEWS, _PHOTONS = 1024, 1000, 20000
# x, y, z and the radius in widths of the volume, and the value.
_BALLS = (
    (0.01, -0.02, 0, 0.36, 1),
    (0.14, 0.1, 0.06, 0.08, 1),
    (-0.15, 0.05, -0.1, 0.06, -0.6),
    (0, -0.2, 0.02, 0.03, 2),
)


def cube(size: int, views: int) -> lf.ConeGeometry:
    """Return a cone with as many rows and cells as the volume has voxels a side."""
    return lf.ConeGeometry(size, views, size, size, _SOURCE * size, 2 * _SOURCE * size, 1.0, 2.0)


def blobs(cone: Any) -> Tensor:
    """Return a smooth volume."""
    x, y = (torch.from_numpy(one / cone.width).float() for one in cone.pixel_positions())
    z = torch.from_numpy(cone.slice_positions() / cone.width).float()[:, None, None]
    squares = ((((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / radius**2, value) for a, b, c, radius, value in _BALLS)
    return sum((value * (1 - square).clamp(min=0) ** 2 for square, value in squares), torch.zeros(()))


class Rtk:
    """RTK's Joseph projector and its FDK, on tensors in our layout."""

    def __init__(self, cone: Any) -> None:
        import itk
        from itk import RTK

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self._itk, self._rtk, self._cone, self._image = itk, RTK, cone, itk.Image[itk.F, 3]
        self._orbit = RTK.ThreeDCircularProjectionGeometry.New()
        self._add_views()

    def _add_views(self) -> None:
        for angle in np.degrees(self._cone.angles):
            self._orbit.AddProjection(self._cone.source_axis, self._cone.source_detector, float(angle))

    def _wrapped(self, values: Tensor, spacing: list[float], origin: list[float]) -> Any:
        image = self._itk.image_from_array(np.ascontiguousarray(values.numpy()[::-1].swapaxes(0, 1)))
        image.SetSpacing(spacing)
        image.SetOrigin([float(one) for one in origin])
        return image

    def _volume(self, values: Tensor) -> Any:
        cone = self._cone
        corner = cone.pixel_positions()[0].min()
        return self._wrapped(values, [cone.pixel_size] * 3, [corner, cone.slice_positions()[-1], corner])

    def _views(self, values: Tensor) -> Any:
        cone = self._cone
        spacing = [cone.detector_spacing, cone.row_spacing, 1.0]
        return self._wrapped(values, spacing, [cone.cell_positions()[0], cone.row_positions()[-1], 0])

    def _run(self, method: Any, result: Any, source: Any) -> Tensor:
        method.SetInput(0, result)
        method.SetInput(1, source)
        method.SetGeometry(self._orbit)
        method.Update()
        return torch.from_numpy(self._itk.array_view_from_image(method.GetOutput()).swapaxes(0, 1)[::-1].copy())

    def project(self, volume: Tensor) -> Tensor:
        """Return line integrals."""
        method = self._rtk.JosephForwardProjectionImageFilter[self._image, self._image].New()
        return self._run(method, self._views(torch.zeros(self._cone.sinogram_shape)), self._volume(volume))

    def fdk(self, data: Tensor) -> Tensor:
        """Reconstruct with Ram-Lak."""
        method = self._rtk.FDKConeBeamReconstructionFilter[self._image].New()
        return self._run(method, self._volume(torch.zeros(self._cone.image_shape)), self._views(data))


def _difference(ours: Tensor, theirs: Tensor, is_counted: Tensor | bool) -> float:
    return float(((ours - theirs) * is_counted).norm() / (theirs * is_counted).norm())


def _beside(
    ours: Callable[[], Tensor], theirs: Callable[[], Tensor], rounds: int, is_counted: Tensor | bool
) -> dict[str, float]:
    """Time our operator and RTK's. RTK takes minutes, so it runs once, between our calls."""
    before, start = medians({"ours": ours}, rounds)["ours"], time.perf_counter()
    expected, seconds = theirs(), time.perf_counter() - start
    own = (before + medians({"ours": ours}, rounds)["ours"]) / 2
    return {"s": own, "times RTK": seconds / own, "difference": _difference(ours(), expected, is_counted)}


def operators(rounds: int, with_rtk: bool = True) -> Rows:
    """Each operator beside RTK's, if `itk-rtk` is installed. FDK is compared within the field of view."""
    with_rtk = with_rtk and importlib.util.find_spec("itk") is not None
    if with_rtk:  # Its first calls load its libraries.
        small = Rtk(cube(16, 16))
        small.fdk(small.project(blobs(cube(16, 16))))
    for size, views in SIZES.items():
        cone = cube(size, views)
        volume = blobs(cone)
        data, is_inside = (
            lf.Radon(cone)(volume),
            torch.from_numpy(np.hypot(*cone.pixel_positions()) < 0.48 * cone.width),
        )
        ours = {
            "FDK": partial(lf.FBP(cone), data),
            "projection": partial(lf.Radon(cone), volume),
            "back-projection": partial(lf.BackProjection(cone), data),
        }
        theirs = (
            {"FDK": partial(Rtk(cone).fdk, data), "projection": partial(Rtk(cone).project, volume)} if with_rtk else {}
        )
        for name, call in ours.items():
            row: dict[str, Any] = {"size": size, "work": name, "s": "", "times RTK": "", "difference": ""}
            if name in theirs:
                row |= _beside(call, theirs[name], rounds, is_inside if name == "FDK" else True)
            else:
                row["s"] = medians({name: call}, rounds)[name]
            yield row | {"GUPS": size**3 * views / row["s"] / 1e9}


def write_folder(folder: Path, size: int, views: int) -> None:
    """Write a noisy scan of balls as Waygate's scanners do, with the axis off the middle."""
    cone, generator = cube(size, views).replace(axis=size / 2 + 3.3), torch.Generator().manual_seed(0)
    along = torch.from_numpy(cone.cell_positions() / cone.source_detector).float()
    up = torch.from_numpy(cone.row_positions() / cone.source_detector).float()[:, None]
    for number, angle in enumerate(cone.angles, 1):
        lines = torch.zeros(size, size)
        for x, y, z, radius, value in _BALLS:
            aside, ahead = x * np.cos(angle) + y * np.sin(angle), _SOURCE + y * np.cos(angle) - x * np.sin(angle)
            missed = (aside - ahead * along) ** 2 + (z - ahead * up) ** 2 + (aside * up - z * along) ** 2
            lines += 4 * value * (radius**2 - missed / (1 + along**2 + up**2)).clamp(min=0).sqrt()
        mean = _PHOTONS * (-lines).exp()
        counts = mean + mean.sqrt() * torch.randn(size, size, generator=generator)
        tifffile.imwrite(folder / f"balls{number:05}.tif", counts.numpy().astype(np.uint16))
    geometry = f"[Geometry]\nFOD={cone.source_axis / 100}\nFDD={cone.source_detector / 100}\nVoxelSizeX=0.01\n"
    (folder / "balls.pca").write_text(
        f"{geometry}[CT]\nNumberImages={views}\nRotationSector=360\n[Image]\nFreeRay={_PHOTONS}\n"
    )


def whole_scan(rounds: int) -> Rows:
    """The command with no flags, from a folder of frames to a TIFF stack. It needs 20 GB of disk."""
    with tempfile.TemporaryDirectory() as folder:
        (scan := Path(folder, "scan")).mkdir()
        write_folder(scan, _LARGE_SIZE, _LARGE_VIEWS)
        for slices in ("500:501", ":"):
            seconds, peak = timed_command(
                "reconstruct", str(scan), "-o", f"{folder}/out.tif", "--overwrite", "--slices", slices
            )
            yield {"slices": slices, "s": seconds, "GB": peak / 1e9}
