"""One run of `train` or `evaluate`, from the folder to the table."""

from dataclasses import replace
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, ListConfig, OmegaConf
from yaml import YAMLError

from learnfbp.cli.environment import concealed, fingerprints, private_settings, public, resolved
from learnfbp.cli.main import say
from learnfbp.cli.processes import processes
from learnfbp.cli.table import print_table
from learnfbp.evaluation import (
    baselines,
    compare,
    requeued_folder,
    run_folder,
    write_examples,
    write_report,
)
from learnfbp.models import Reconstructor, resolve
from learnfbp.system.checks import InputError
from learnfbp.system.files import written_whole
from learnfbp.training import WITHOUT_TRUTH, Fitter, check_angles_can_be_learned, learned_angles


def _names(command: str, config: DictConfig, fitter: Fitter) -> list[str]:
    """Return the methods to fit, having checked them and the data that they need."""
    if (command == "evaluate") != (config.filter is not None):
        raise InputError(
            "filter=NAME_OR_FILE names the model for `learnfbp evaluate`, which needs it. `train` takes none."
        )
    if config.compare is None:
        names = baselines(fitter, brief=command == "evaluate")
        if command == "train" and config.fit.method == "self-supervised" and fitter.data.source.has_truth:
            names.append("adam")
    else:
        names = list(config.compare) if isinstance(config.compare, ListConfig) else [config.compare]
    if command == "train":
        if fitter.resolve(config.fit.method)[0] != fitter.model.kind:
            fix = "Use fit=adam." if fitter.data.source.has_truth else WITHOUT_TRUTH
            raise InputError(f"fit={config.fit.method} does not apply to model={fitter.model.name}. {fix}")
        names = [config.fit.method, *names]
        fitter.data.source.count("train")
    if fitter.settings.learn_angles:
        if command != "train":
            raise InputError("fit.learn_angles is for `train`. Give `evaluate` the angles as geometry.angles.")
        check_angles_can_be_learned(fitter)
    for name in names:
        fitter.resolve(name)
    fitter.data.source.count("test")
    return names


def _as_text(values: dict[str, Any]) -> str:
    return OmegaConf.to_yaml({key: value for key, value in values.items() if key != "output_dir"})


def _was_begun_with_values(folder: Path, config: DictConfig) -> bool:
    """Tell whether an earlier release began this run. Its config.yaml then holds the values from the environment."""
    private = [one for one in private_settings(config) if one.name != "output_dir"]
    try:
        stored = OmegaConf.to_container(OmegaConf.load(folder.expanduser() / "config.yaml"))
        return all(reduce(getitem, one.keys, stored) == one.value for one in private)  # type: ignore[arg-type]
    except (OSError, LookupError, TypeError, ValueError, YAMLError):
        return False


def _keep_interpolation(fitter: Fitter, folder: Path) -> None:
    """Resume with the interpolation of the checkpoint. Releases that wrote no mark used that of the projector."""
    mark = folder / ".linear-by-default"
    if not (folder / "checkpoints").exists():
        mark.touch()
    elif not mark.exists():
        fitter.use_interpolation(fitter.projector)


def _on_learned_angles(fitter: Fitter, file: Path | None) -> Fitter:
    """Learn the angles, write them to any `file`, and return a fitter for the scans at those angles."""
    angles = learned_angles(fitter)
    if file:
        with written_whole(file) as partial:
            np.savetxt(partial, np.degrees(angles), "%.6f", header="degrees")
        say(f"Angles: {file}. All scores are for these angles.")
    other = Fitter(fitter.data.at_angles(angles), fitter.model, fitter.settings, fitter.trainer)
    other.use_interpolation(fitter.interpolation)
    return other


def run_job(command: str, config: DictConfig, fitter: Fitter, output_dir: Path, command_line: list[str]) -> None:
    """Fit or load the main model, compare it with the others, and write the run's folder from the first process."""
    names = _names(command, config, fitter)
    saved = resolve(str(config.filter), fitter.data.geometry, fitter.model.own_class) if command == "evaluate" else None
    text = _as_text(public(config) | fingerprints(config))
    if any(one.keys[0] == "data" for one in private_settings(config)):  # The data's notes may name its files.
        notes = fitter.data.source.notes
        fitter.data.source.notes = lambda: concealed(notes(), config)  # type: ignore[method-assign]
    if OmegaConf.is_interpolation(config, "output_dir") and output_dir == Path(str(config.output_dir)):
        output_dir = requeued_folder(output_dir.parent, text) or output_dir
    lease = run_folder(output_dir, _as_text(resolved(config)) if _was_begun_with_values(output_dir, config) else text)
    with processes(fitter.trainer, lease, command_line) as (folder, is_first):
        fitter.trainer = replace(fitter.trainer, folder=folder)
        _keep_interpolation(fitter, folder)
        if is_first:
            with written_whole(folder / "config.yaml") as partial:
                partial.write_text(text, "utf-8")
            verb = "Resuming" if (folder / "checkpoints").exists() else "Running"
            say(f"{verb} in {folder}", fitter.data, *fitter.data.source.notes())
        if fitter.settings.learn_angles:
            fitter = _on_learned_angles(fitter, folder / "angles.txt" if is_first else None)

        def keep(name: str, model: Reconstructor) -> None:
            # Saved at once, so that a failure in a baseline cannot lose it.
            if is_first and name == ("filter" if saved else names[0]):
                model.save(folder / "filter.npz")

        images = folder / "images" if config.save_images else None
        comparison = compare(
            fitter, names, {"filter": saved} if saved else {}, keep, images, config.get("uncertainty", False)
        )
        if is_first:
            write_report(comparison, folder / "report.html", text)
            if comparison.scores:
                comparison.write_scores(folder / "scores.csv")
                write_examples(comparison.models, fitter.data, folder)
            comparison.write_metrics(folder / "metrics.json")
            print_table(comparison.rows())
            say(f"{fitter.data.source.count('test')} test images. {comparison.convention}")
            say(f"Filter: {folder / 'filter.npz'}", f"Report: {folder / 'report.html'}")
