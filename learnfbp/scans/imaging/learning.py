"""`--filter learn`: train a model on the scan itself."""

import torch

from learnfbp.estimation import slice_variances
from learnfbp.models import FBP, FilterLoop, Reconstructor
from learnfbp.scans.imaging.sample import Sample, adaptation_in_words, adapted_to_scan, reads_across_slices
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import Options
from learnfbp.scans.resampling import spread_over
from learnfbp.system.progress import track


def learn_on_scan(
    auto: FBP, scan: Scan, sample: Sample, options: Options, strength: float
) -> tuple[Reconstructor, list[str]]:
    """Train on the scan, and select the best model on held-out views. Return that model and the notes."""
    from learnfbp.training import (  # Lightning takes long to import.
        ScanData,
        TrainerSettings,
        VolumeReader,
        learn_best,
        slices_to_use,
    )

    sinograms, slices, geometry = sample.sinograms, sample.rows, auto.geometry
    variances = dict(zip(sample.numbers, slice_variances(sinograms).tolist(), strict=True))
    reader = VolumeReader(sample.read, slices, variances)
    is_volume, count = reads_across_slices(geometry, sample, options), min(slices, slices_to_use(geometry.image_size))
    if not is_volume and count > len(sinograms):
        numbers = track(spread_over(slices, count), "Reading slices")
        sinograms = torch.cat([sample.read(number, number + 1) for number in numbers])
    loop = FilterLoop(geometry, None, is_volume, interpolation=auto.plan.interpolation, pad_edges=auto.plan.pad_edges)
    loop = adapted_to_scan(loop.requires_grad_(False), scan, sample, options)
    data = ScanData(sinograms, reader, sample.parts.for_judging(is_volume), sample.parts.single_rows)
    model, notes = learn_best(data, auto, loop, options.seed, TrainerSettings.on(options.hardware), strength)
    return model, [*notes, adaptation_in_words(model)[-1]] if model.iterates else notes
