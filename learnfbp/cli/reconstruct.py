"""`learnfbp reconstruct`."""

import argparse
import itertools
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import learnfbp
from learnfbp.cli.main import EXPECTED, plain_warnings, say, say_error
from learnfbp.cli.reconstruct_flags import choices, network_in, parsed, reading_arguments
from learnfbp.system.checks import InputError
from learnfbp.system.files import check_distinct, check_not_open, check_output
from learnfbp.system.leases import EVERYTHING, leased
from learnfbp.system.memory import keep_freed_memory

_NAME = "{scan}"  # In the name of an output, it stands for that of each scan.


class _Outputs(NamedTuple):
    images: str | None
    preview: Path | None
    report: Path | None
    filter: Path | None
    recipe: Path | None
    errors: str | None

    def paths(self) -> list[Path]:
        return [Path(path) for path in self if path]

    def single_files(self) -> list[Path]:
        """Return the outputs that are no stacks of slices."""
        return [path for path in (self.preview, self.report, self.filter, self.recipe) if path]

    def stacks(self) -> list[str]:
        return [path for path in (self.images, self.errors) if path]


def _names(scans: list[Path]) -> list[str]:
    """Return a name for each scan. Where two have the same, those of their folders come before it."""
    whole = [Path(os.path.abspath(scan)) for scan in scans]  # noqa: PTH100
    for depth in range(max(len(path.parts) for path in whole)):
        for names in ([path.stem if path.is_file() else path.name for path in whole], [path.name for path in whole]):
            folders = [path.parent.parts[1:][::-1][:depth][::-1] for path in whole]
            names = ["-".join([*parts, name]) for parts, name in zip(folders, names, strict=True)]
            if len({name.casefold() for name in names}) == len(names):
                return names
    raise InputError("A scan is given twice. Give each once.")


def _beside(output: str, path: Path | bool | None, name: str, suffixes: tuple[str, ...]) -> Path | None:
    """Return the path of the preview or the report. Without one of its own, it is named after the output."""
    if path is True:
        named = Path(output) if Path(output).name not in ("", "..") else Path(output).resolve()
        if output.endswith("/"):
            return named.with_name(named.name + suffixes[0])
        return (named.with_suffix("") if named.suffix == ".gz" else named).with_suffix(suffixes[0])
    if path and path.suffix.lower() not in suffixes:
        raise InputError(f"The {name} is a {suffixes[0][1:].upper()} file. Rename {path} to end in {suffixes[0]}.")
    return path or None


def _outputs(given: argparse.Namespace, name: str) -> _Outputs:
    def own(path: Any) -> Any:
        return Path(str(path).replace(_NAME, name)) if isinstance(path, Path) else path

    images = given.output and given.output.replace(_NAME, name)
    preview = _beside(images or f"{name}/", own(given.preview), "preview", (".png",))
    report = _beside(images or f"{name}/", own(given.report), "report", (".html", ".htm"))
    errors = given.error_map and given.error_map.replace(_NAME, name)
    return _Outputs(images, preview, report, own(given.save_filter), own(given.save_recipe), errors)


def _check(given: argparse.Namespace, outputs: _Outputs) -> None:
    paths, inputs = outputs.paths(), (*given.scans, given.angles, given.vectors, given.flats, given.darks)
    for index, path in enumerate(paths):
        check_distinct(*inputs, given.recipe, *paths[:index], output=path)
    for path in outputs.single_files():
        check_not_open(check_output(path, given.overwrite))
    for stack, path in itertools.product(outputs.stacks(), paths):
        if Path(stack).resolve() in path.resolve().parents:
            raise InputError(f"The folder {stack} is only for the slices. Write {path.name} elsewhere.")


def _command(given: argparse.Namespace, scan: Any) -> str:
    """Return a checksum of all flags and files on which the images depend."""
    from learnfbp.scans import ScanRecord, digest, stamps

    files = [given.filter, given.model, given.recipe, given.vectors, given.angles]
    files = [path for path in files if path and os.path.isfile(path)]  # noqa: PTH113
    flags = reading_arguments(given), choices(given), given.type, given.window, given.water, bool(given.save_filter)
    return digest(learnfbp.__version__, flags, given.model, ScanRecord.of(scan).fingerprint, stamps(scan, *files))


def _opened(given: argparse.Namespace, path: Path) -> tuple[Any, Any]:
    """Return the recipe that was given, if any, and the scan."""
    from learnfbp.scans import Recipe, read_scan

    recipe = Recipe.load(given.recipe, network_in(given)) if given.recipe else None
    return recipe, (recipe.read if recipe else read_scan)(path, **reading_arguments(given))


def _decided(given: argparse.Namespace, path: Path, outputs: _Outputs) -> tuple[Any, str]:
    """Return the `Reconstruction` of one scan, and the checksum of this command."""
    from learnfbp.scans import Reconstruction, format_of, recipe_left_by

    how = {"device": given.device, "network": network_in(given)}
    named, scan = _opened(given, path)
    command = _command(given, scan) if outputs.images else ""
    left = outputs.images and recipe_left_by(command, outputs.images, EVERYTHING[given.slices], how["network"])
    recipe = left or named
    plan = Reconstruction.from_recipe(recipe, scan, **how) if recipe else Reconstruction(scan, **choices(given), **how)
    plan.chosen(given.slices)
    if outputs.filter:
        plan.fix_filter()
    needed = format_of(outputs.images).types[:1] if outputs.images else ()
    plan.encode(given.type or next(iter(needed), None), given.window, given.water)
    if named and plan.recipe.source.fingerprint == named.source.fingerprint:
        say(f"Recipe: {given.recipe} was made for this very scan, and all of it is kept.")
    return plan, command


def _one_scan(given: argparse.Namespace, path: Path, outputs: _Outputs) -> None:
    _check(given, outputs)
    from learnfbp.scans import image_output, write_preview

    with ExitStack() as held, plain_warnings() as cautions:
        for stack in outputs.stacks():
            held.enter_context(image_output(stack, given.overwrite, EVERYTHING[given.slices]))
        for other in outputs.single_files():
            held.enter_context(leased(other))
        plan, command = _decided(given, path, outputs)
        errors = plan.error_map() if outputs.errors else None  # A scan that has none is refused before any output.
        say(*plan.notes)
        if outputs.images:
            plan.write(outputs.images, given.slices, given.overwrite, cluster=given.cluster, tell=say, command=command)
        if outputs.filter:
            plan.model.save(outputs.filter)
        if outputs.recipe:
            plan.recipe.save(outputs.recipe)
        if errors and outputs.errors:
            errors.write(outputs.errors, given.slices, given.overwrite, tell=say)
        if outputs.preview:
            numbers = plan.chosen(given.slices)
            middle = numbers[len(numbers) // 2]
            write_preview(outputs.preview, plan.images(middle, middle + 1)[0].numpy())
        if outputs.report:
            plan.write_report(outputs.report, given.slices, cautions)
    say(f"Wrote {', '.join(map(str, outputs.paths()))}.")


def _check_early(given: argparse.Namespace) -> None:
    """Refuse flags that would fail for every scan, or only after long work."""
    from learnfbp.scans import Encoding, Recipe, connected, format_of, skipped

    skipped(",".join(given.skip))
    if given.error_map:
        format_of(given.error_map)
    types = format_of(given.output).types if given.output else ()
    if types and given.type and given.type not in types:
        raise InputError(f"The format of {given.output} holds only {types[0]}. Leave out --type.")
    stored = Recipe.load(given.recipe, network_in(given)).encoding if given.recipe else Encoding()
    Encoding(given.type or next(iter(types), stored.type), given.window, given.water).check()
    if given.cluster is not None:
        with connected(given.cluster):
            pass


def _still_missing(given: argparse.Namespace, path: Path, outputs: _Outputs) -> _Outputs:
    """Leave out the outputs that an earlier run has made from this scan, with these settings."""
    from learnfbp.scans import holds_already

    if given.overwrite or not (outputs.images and Path(outputs.images).exists()):
        return outputs
    if not holds_already(outputs.images, EVERYTHING[given.slices], _command(given, _opened(given, path)[1])):
        say(f"{outputs.images} has no record of this scan with these settings.")
        return outputs
    say(f"{outputs.images} was made from this scan with these settings, and is left as it is.")
    done = [name for name, other in outputs._asdict().items() if other and Path(other).exists()]
    return outputs._replace(**dict.fromkeys(done))


def _series(given: argparse.Namespace) -> None:
    """Reconstruct several scans. A scan that fails does not stop the others."""
    if given.output and _NAME not in given.output:
        if Path(given.output).suffix and not given.output.endswith("/") and not Path(given.output).is_dir():
            raise InputError(f"Several scans go to a folder. Give -o folder/, or a name such as 'folder/{_NAME}.h5'.")
        given.output = str(Path(given.output) / f"{_NAME}.tif")
    for flag in ("preview", "report", "save_filter", "save_recipe", "error_map"):
        if isinstance(path := getattr(given, flag), Path | str) and _NAME not in str(path):
            raise InputError(
                f"Each scan needs a file of its own. Put {_NAME} into the name of --{flag.replace('_', '-')}."
            )
    _check_early(given)
    failed = []
    for index, (path, name) in enumerate(zip(given.scans, _names(given.scans), strict=True), 1):
        say(f"Scan {index} of {len(given.scans)}: {path}")
        outputs = _outputs(given, name)
        try:
            if outputs.images:
                Path(outputs.images).parent.mkdir(parents=True, exist_ok=True)
            if any(outputs := _still_missing(given, path, outputs)):
                _one_scan(given, path, outputs)
        except EXPECTED as error:
            say_error(error)
            failed.append(str(path))
    if failed:
        raise InputError(f"{len(failed)} of {len(given.scans)} scans failed: {', '.join(failed)}. The others are done.")


def run(name: str, words: Sequence[str]) -> None:
    """Reconstruct, and print what was read, guessed and chosen."""
    given = parsed(words)
    keep_freed_memory()
    if len(given.scans) > 1 or _NAME in (given.output or ""):
        _series(given)
        return
    outputs = _outputs(given, _names(given.scans)[0])
    _check(given, outputs)
    _check_early(given)
    _one_scan(given, given.scans[0], outputs)
