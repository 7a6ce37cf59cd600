"""The sections of benchmark.py on the direct operators, the methods and the memory."""

import os
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

import learnfbp as lf
from benchmarks.peers import LIBRARIES, Operators, astra_fan, is_installed
from benchmarks.timing import Rows, against, in_new_process, medians, square, with_peak
from learnfbp import data, metrics
from learnfbp.cli import configured_fitter
from learnfbp.evaluation import score
from learnfbp.geometry import Geometry
from learnfbp.operators import portable_call
from learnfbp.training import Fitter


def operators(name: str, geometry: lf.ParallelGeometry) -> Operators:
    try:
        return LIBRARIES[name](geometry)
    except ImportError as error:
        raise lf.InputError(f"{name} is missing. Install the peers: pip install 'learnfbp[peers]'.") from error


def inputs(geometry: Geometry, batch: int) -> dict[str, torch.Tensor]:
    phantom = data.smooth_ellipses(0.48 * geometry.width)
    sinogram, image = (part.repeat(batch, 1, 1) for part in (phantom.sinogram(geometry), phantom.image(geometry)))
    return {"back": sinogram, "project": image}


def race(rounds: int, libraries: tuple[str, ...] = tuple(LIBRARIES)) -> Rows:
    """Time both directions in all libraries. A library that takes one slice at a time is timed on one slice."""
    for size, views, batch in ((256, 256, 32), (362, 1000, 32), (362, 1000, 1), (1024, 720, 1)):
        geometry = square(size, views)
        given, counts, results = inputs(geometry, batch), {}, {}
        calls: dict[str, Callable[[], Any]] = {}
        for library in libraries:
            if library == "deepinv" and size**2 * views > 2e8:  # It holds a copy of the image for every view.
                continue
            if library == "torchtomo" and not is_installed(library):
                continue
            count = batch if library == "learnfbp" or (library in ("deepinv", "torchtomo") and size <= 256) else 1
            for work, operator in operators(library, geometry).items():
                if work in given:

                    def call(key: str = f"{library} {work}", f: Any = operator, x: Any = given[work][:count]) -> None:
                        results[key] = f(x)[0]  # noqa: B023

                    calls[f"{library} {work}"], counts[f"{library} {work}"] = call, count
        if batch == 1:
            odd = geometry.replace(angles=np.random.default_rng(0).uniform(0, 7, views), axis=0.47 * size)
            for work in given:
                calls[f"learnfbp {work}, random angles and axis"] = partial(
                    operators("learnfbp", odd)[work], given[work]
                )
        seconds = {key: value / counts.get(key, 1) for key, value in medians(calls, rounds).items()}
        inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) < 0.45 * size)
        for key, value in seconds.items():
            row = {"size": size, "views": views, "batch": batch, "work": key, "ms a slice": 1e3 * value}
            row |= {"GUPS": size**2 * views / value / 1e9, "times algotom": seconds["algotom back"] / value}
            work = key.split()[-1]
            mask = inside if work == "back" else None
            gap = (
                float(metrics.relative_l2_error(results[key], results[f"learnfbp {work}"], mask))
                if key in results
                else 0
            )
            if gap > 0.05:
                raise RuntimeError(f"{key} computes another image: it differs by {gap:.1%}.")
            yield row | {"difference": gap if key in results else ""}


def pairs(rounds: int) -> Rows:
    """Time whole methods, each beside its reference."""
    geometry = square(256, 256)
    given, peer = inputs(geometry, 32), operators("deepinv", geometry)
    sinograms = given["back"].clone().requires_grad_()

    def step(model: Callable[[torch.Tensor], torch.Tensor]) -> None:
        torch.nn.functional.mse_loss(model(sinograms), given["project"]).backward()

    steps = {"deepinv": partial(step, peer["fbp"]), "learnfbp": partial(step, lf.FBP(geometry, learnable=True))}
    yield against("training step, 32 of 256 x 256", steps, rounds)
    for work, module in (("back", lf.BackProjection(geometry)), ("project", lf.Radon(geometry))):
        for batch in (1, 32):
            source = given[work][:batch]
            calls = {"deepinv": partial(peer[work], source), "portable": partial(portable_call, module, source)}
            yield against(f"{work}, {batch} of 256 x 256", calls, rounds)

    geometry = data.lodopab_geometry()
    scan = data.GaussianNoise(1e-3)(data.shepp_logan(0.12).sinogram(geometry))
    for batch in (1, 32):
        calls = {name: partial(lf.FBP(geometry, name), scan.repeat(batch, 1, 1)) for name in ("auto", "ram-lak")}
        yield against(f"FBP, {batch} at LoDoPaB's size", calls, rounds)
    bank = lf.FilterBank(geometry, filters=4, hidden=32, layers=7).requires_grad_(False)
    cells = geometry.replace(pixel_size=1.0, detector_spacing=1.0)
    bank.record_training({name: [float(value)] * 2 for name, value in bank.describe(scan).items()})
    calls = {"ASTRA FBP": partial(operators("ASTRA", cells)["fbp"], scan[None]), "bank": partial(bank, scan)}
    yield against("one slice at LoDoPaB's size", calls, rounds)

    geometry = lf.ParallelGeometry(401, 600, 401, pixel_size=1 / 200)
    for interpolation in ("nearest", "linear"):
        for batch in (1, 32):
            source, make = torch.rand(batch, 600, 401), partial(lf.FBP, geometry, interpolation=interpolation)
            calls = {"MFBA": partial(make(angular_interpolation=True), source), "FBA": partial(make(), source)}
            yield against(f"{interpolation}, {batch} at q = 200, p = 600", calls, rounds)

    for work in ("back", "project"):
        calls = {}
        for name, geometry in (("724 x 724, 2500 views", square(724, 2500)), ("362 x 362, 1000", square(362, 1000))):
            calls[name] = partial(operators("learnfbp", geometry)[work], inputs(geometry, 32)[work])
        yield against(f"{work}, ten times the work", calls, rounds)


def fan(rounds: int) -> Rows:
    """Both directions of a flat fan beside ASTRA's `line_fanflat`, which takes one slice at a time."""
    for size, views, batch in ((256, 256, 32), (256, 256, 1), (1024, 720, 1)):
        geometry = lf.FanGeometry(size, views, 3 * size // 2, size * 25 / 16, size * 25 / 8, 1.0, 2.0)
        given, peer = inputs(geometry, batch), astra_fan(geometry)
        ours = {"back": lf.BackProjection(geometry), "project": lf.Radon(geometry), "FBP": lf.FBP(geometry)}
        for name, module in ours.items():
            work = "project" if name == "project" else "back"  # FBP stands beside a bare back-projection.
            calls = {"ASTRA": partial(peer[work], given[work][:1]), "ours": partial(module, given[work])}
            theirs, own = medians(calls, rounds).values()
            row = {"size": size, "work": name, "batch": batch, "ms a slice": 1e3 * own / batch}
            yield row | {"GUPS": size**2 * views * batch / own / 1e9, "times ASTRA": theirs * batch / own}


def epoch(rounds: int) -> Rows:
    """An epoch of Kabri et al., with its data, beside the three operator calls of each of its steps."""
    fitter = configured_fitter(["experiment=kabri", "trainer.max_epochs=1", "data.validation_size=32"])
    batch, (radon, back) = (
        fitter.data.batch("train", range(32)),
        (f(fitter.data.geometry) for f in (lf.Radon, lf.BackProjection)),
    )

    def bare() -> None:
        for _ in range(640):
            radon(batch.image), back(batch.noisy), radon(batch.image)

    yield against("20,480 images of 64 x 64", {"epoch": partial(fitter.fit, "adam"), "operators": bare}, rounds)


class MadeUpScans(data.Source):
    """Stands in for LoDoPaB's official files, without the time to read them."""

    geometry, worth_caching = data.lodopab_geometry(), False

    def available(self, split: str) -> int:
        return 4 if split == "validation" else 32

    def images(self, split: str, indices: Sequence[int], size: int) -> torch.Tensor:
        return torch.rand(len(indices), size, size)

    def observations(self, split: str, indices: Sequence[int]) -> torch.Tensor:
        return torch.rand(len(indices), *self.geometry.sinogram_shape)


def lodopab(rounds: int) -> Rows:
    """The time for one sample in each kind of pass over LoDoPaB-CT."""
    module = data.DataModule(MadeUpScans(), MadeUpScans.geometry, data.PoissonNoise())
    fbp = lf.FBP(module.geometry, learnable=True)

    def gradients() -> None:
        for sinograms, images in module.examples("train"):
            torch.nn.functional.mse_loss(fbp(sinograms), images).backward()

    calls: dict[str, Callable[[], Any]] = {"a pass of adam or exact": gradients}
    calls["a pass of a closed form"] = lambda: Fitter(module).fit("analytic-fov")
    calls["scoring one method"] = partial(score, {"fbp": fbp}, module)
    for work, seconds in medians(calls, rounds).items():
        yield {"work": work, "ms a sample": 1e3 * seconds / 32}


def peak_of(library: str, work: str, size: int, views: int, batch: int) -> int:
    for geometry in (square(32, 8), square(size, views)):  # The first loads the code.
        operator: Any = operators("learnfbp" if library == "portable" else library, geometry)[work]
        source = torch.rand(batch, *(geometry.sinogram_shape if work == "back" else geometry.image_shape))
        _, peak = with_peak(
            partial(portable_call, operator, source) if library == "portable" else partial(operator, source)
        )
    return peak + source.nbytes


def memory(rounds: int) -> Rows:
    """The peak of one call in a new process, with its input and its output."""
    cases = [
        (library, "back", 256, 256, 32 if library == "deepinv" else 1)
        for library in LIBRARIES
        if library not in ("learnfbp", "torchtomo")
    ]
    for work in ("back", "project"):
        cases += [("learnfbp", work, *shape) for shape in ((256, 256, 32), (2048, 1800, 1), (2048, 1800, 9))]
        cases += [("portable", work, 256, 256, 32)]
    for library, work, size, views, batch in cases:
        peak = in_new_process(peak_of, library, work, size, views, batch)
        row = {"work": f"{library} {work}", "size": size, "views": views, "batch": batch, "MB": peak / 1e6}
        yield row | {"times input plus output": peak / (4 * batch * size * (size + views))}


def first_calls(batch: int) -> tuple[float, int]:
    geometry = square(64, 64)
    return with_peak(lambda: lf.FBP(geometry)(lf.Radon(geometry)(torch.rand(batch, 64, 64))))


def first_decomposition(size: int) -> tuple[float, int]:
    return with_peak(partial(lf.Spectral, lf.ParallelGeometry(size, 256)))


def from_nothing(
    function: Callable[[int], tuple[float, int]], label: str, values: tuple[int, ...], rounds: int
) -> Rows:
    """Time a new process with an empty cache, and then another with the filled cache."""
    for value in values:
        with tempfile.TemporaryDirectory() as folder:
            before = os.environ.copy()
            os.environ["LEARNFBP_CACHE"] = folder
            (cold, peak), (warm, _) = (in_new_process(function, value) for _ in range(2))
            os.environ.clear()
            os.environ.update(before)
        yield {"work": label.format(value), "first time, s": cold, "afterwards, s": warm, "added GB": peak / 1e9}
