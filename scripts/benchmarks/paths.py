"""The sections of benchmark.py on other paths: vectors beside RTK, and a helix beside mbirtorch."""

import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from studies import paths as study
from torch import Tensor

import learnfbp as lf
from benchmarks.cone import Rtk, blobs, cube
from benchmarks.timing import Rows, medians

_SIZE, _VIEWS = 256, 128


def tilted_and_wobbling(size: int, views: int) -> lf.VectorGeometry:
    """Return an orbit that is tilted by 20 degrees, with each view turned by about one more and moved by some cells."""
    path, random = cube(size, views).leaned(0), np.random.default_rng(0)
    turns = Rotation.from_euler("x", 20, degrees=True) * Rotation.from_rotvec(random.normal(0, 0.01, (views, 3)))
    parts = path.vectors().reshape(-1, 4, 3) @ turns.as_matrix().swapaxes(1, 2)
    parts[:, :2] += random.normal(0, 2, (views, 2, 3))
    return path.replace(vectors=parts.reshape(-1, 12))


class RtkOnVectors(Rtk):
    """RTK's operators on a path whose cells are squares. Its x, y and z are our x, z and -y."""

    def _add_views(self) -> None:
        parts = self._cone.vectors().reshape(-1, 4, 3)[..., [0, 2, 1]] * [1, 1, -1]
        point, vector = self._itk.Point[self._itk.D, 3], self._itk.Vector[self._itk.D, 3]
        for source, centre, cell_step, row_step in parts:
            steps = (vector((one / np.linalg.norm(one)).tolist()) for one in (cell_step, -row_step))
            self._orbit.AddProjection(point(source.tolist()), point(centre.tolist()), *steps)

    def _views(self, values: Tensor) -> Any:
        spacing, (rows, _, cells) = self._cone.detector_spacing, values.shape
        return self._wrapped(
            values, [spacing, spacing, 1.0], [-spacing * (cells - 1) / 2, -spacing * (rows - 1) / 2, 0]
        )

    def back_project(self, data: Tensor, name: str) -> Tensor:
        """Apply one of its back-projectors."""
        method = getattr(self._rtk, name)[self._image, self._image].New()
        return self._run(method, self._volume(torch.zeros(self._cone.image_shape)), self._views(data))


def vectors(rounds: int) -> Rows:
    """RTK runs once, between our calls. It back-projects faster by voxels than by the transpose of its projection."""
    path = tilted_and_wobbling(_SIZE, _VIEWS)
    volume, radon, back = blobs(path), lf.Radon(path), lf.BackProjection(path)
    data, moving = radon(volume), torch.tensor(path.vectors(), requires_grad=True)
    rtk = RtkOnVectors(path) if importlib.util.find_spec("itk") else None
    if rtk:  # Its first calls load its libraries.
        RtkOnVectors(small := tilted_and_wobbling(16, 8)).project(blobs(small))
    works: dict[str, tuple[Callable[[], Any], Any]] = {
        "projection": (partial(radon, volume), rtk and partial(rtk.project, volume)),
        "back-projection": (partial(back, data), rtk and partial(rtk.back_project, data, "BackProjectionImageFilter")),
        "the same, beside its transpose": (
            partial(back, data),
            rtk and partial(rtk.back_project, data, "JosephBackProjectionImageFilter"),
        ),
        "FBP": (partial(lf.FBP(path), data), None),
        "projection and the vectors' gradient": (lambda: radon(volume, moving).sum().backward(), None),
    }
    for name, (ours, theirs) in works.items():
        row: dict[str, Any] = {
            "work": name,
            "s": medians({name: ours}, rounds)[name],
            "times RTK": "",
            "difference": "",
        }
        if theirs:
            start = time.perf_counter()
            expected, seconds = theirs(), time.perf_counter() - start
            row["s"] = (row["s"] + medians({name: ours}, rounds)[name]) / 2
            row["times RTK"] = seconds / row["s"]
            row["difference"] = float((data - expected).norm() / expected.norm()) if name == "projection" else ""
        yield row | {"GUPS": _SIZE**3 * _VIEWS / row["s"] / 1e9}


def _mbirtorch_on(helix: lf.ConeGeometry) -> Callable[[Tensor], Tensor]:
    import mbirtorch

    shape, distances = (helix.views, helix.rows, helix.detectors), (helix.source_detector, helix.source_axis)
    model = mbirtorch.ConeBeamModel(shape, np.array(helix.angles), *distances, helical_z_shifts=-helix.rises())
    model.set_params(delta_det_channel=helix.detector_spacing, delta_det_row=helix.row_spacing, verbose=0)
    model.set_params(recon_shape=helix.image_shape[::-1], delta_voxel=helix.pixel_size)
    return lambda data: torch.as_tensor(model.recon_fdk(data.transpose(0, 1).contiguous())).permute(2, 0, 1)


@torch.no_grad()
def helix(rounds: int) -> Rows:
    """The helix of `study.py paths`."""
    balls, geometry = study.tower(0), study.helix()
    data, truth = study.integrals(balls, geometry), study.volume(balls, geometry)
    models: dict[str, Callable[[Tensor], Tensor]] = {"learnfbp": lf.FBP(geometry)}
    if importlib.util.find_spec("mbirtorch"):
        models["mbirtorch"] = _mbirtorch_on(geometry)
    seconds = medians({name: partial(model, data) for name, model in models.items()}, rounds)
    for name, model in models.items():
        yield {
            "library": name,
            "s": seconds[name],
            "times ours": seconds[name] / seconds["learnfbp"],
            "error": study.error(model(data), truth),
        }
