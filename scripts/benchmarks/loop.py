"""The sections of benchmark.py on the loop: beside svmbir, and on a large slice."""

import importlib.util
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from studies import loop as study
from torch import Tensor

import learnfbp as lf
from benchmarks.large import SIZE, VIEWS
from benchmarks.timing import Rows, medians, square
from learnfbp.data import PoissonNoise, Shapes
from learnfbp.geometry import Geometry


def svmbir_on(geometry: Geometry, cache: str) -> Callable[[Tensor], Tensor]:
    """Return svmbir's reconstruction with its defaults. Its system matrix is made at the first call, and kept."""
    import svmbir

    def reconstruct(sinogram: Tensor) -> Tensor:
        size, angles = geometry.image_size, -np.array(geometry.angles) - np.pi / 2
        options = {"verbose": 0, "num_threads": torch.get_num_threads(), "svmbir_lib_path": cache}
        images = svmbir.recon(sinogram.numpy()[:, None], angles, num_rows=size, num_cols=size, **options)
        return torch.from_numpy(images[0].copy())

    return reconstruct


@torch.no_grad()
def beside_svmbir(rounds: int) -> Rows:
    """A generated slice from few views."""
    fine = Shapes(seed=5).images("test", [3], 2 * study.SIZE)[0].clamp(min=0) * study.in_the_disc(2 * study.SIZE)
    for name in ("30 views", "75 views"):
        geometry, sinogram, truth = study.scanned(fine, name)
        with tempfile.TemporaryDirectory() as cache:
            models: dict[str, Callable[[Tensor], Tensor]] = {"loop": lf.FilterLoop(geometry)}
            if importlib.util.find_spec("svmbir"):
                models["svmbir"] = svmbir_on(geometry, cache)
            seconds = medians({method: partial(model, sinogram) for method, model in models.items()}, rounds)
            auto = study.decibels(lf.FBP(geometry, "auto")(sinogram), truth)
            for method, model in models.items():
                gain = study.decibels(model(sinogram), truth) - auto
                yield {
                    "scan": name,
                    "method": method,
                    "s": seconds[method],
                    "times the loop's": seconds[method] / seconds["loop"],
                    "dB over auto": gain,
                }


@torch.no_grad()
def large_slice(rounds: int) -> Rows:
    """The loop and `auto`, each with all that it measures."""
    geometry, phantom = square(SIZE, VIEWS), lf.data.shepp_logan(0.48 * SIZE).scaled(values=8 / SIZE)
    sinogram, truth = PoissonNoise(20000)(phantom.sinogram(geometry)), phantom.image(geometry, 2)
    models = {"auto": lf.FBP(geometry, "auto", "fourier"), "loop": lf.FilterLoop(geometry)}
    seconds = medians({name: partial(model, sinogram) for name, model in models.items()}, rounds)
    for name, model in models.items():
        yield {"method": name, "s": seconds[name], "dB": study.decibels(model(sinogram), truth)}
