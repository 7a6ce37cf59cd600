"""`learnfbp reconstruct`."""

import argparse
import math
import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from learnfbp.checks import InputError
from learnfbp.claims import EVERYTHING, claimed
from learnfbp.cli.main import Parser, plain_warnings, say
from learnfbp.files import check_distinct, check_not_open, check_output

_ROW_SPACING = "--second-spacing"


def _with_row_spacing_named(words: Sequence[str]) -> list[str]:
    """Give the second number after --detector-spacing a flag. Argparse would take a scan that follows for a number."""
    named = list(words)
    for index in reversed(range(2, len(words))):
        if words[index - 2] == "--detector-spacing" and not Path(words[index]).exists():
            with suppress(ValueError):
                named[index : index + 1] = [_ROW_SPACING, str(float(words[index]))]
    return named


def _axis(text: str) -> float | None:
    try:
        return None if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give auto or a cell such as 295.5, not {text!r}") from None


def _slices(text: str) -> slice:
    if not re.fullmatch(r"[0-9]*:[0-9]*", text):
        raise argparse.ArgumentTypeError(f"give A:B, such as 10:20 or 10:11, not {text!r}")
    return slice(*(int(bound) if bound else None for bound in text.split(":")))


def _views(text: str) -> slice:
    if not re.fullmatch(r"[0-9]*:[0-9]*(:0*[1-9][0-9]*|:)?", text):
        raise argparse.ArgumentTypeError(f"give A:B or A:B:STEP, such as 0:120 or ::4, not {text!r}")
    return slice(*(int(bound) if bound else None for bound in text.split(":")))


def _parser() -> Parser:
    parser = Parser(prog="learnfbp reconstruct", description="Turn a measured scan into images.")
    parser.add_argument(
        "scan", type=Path, metavar="SCAN", help="HDF5, TIFF, MRC, .npy, .npz, .mat, .zarr, .txrm, or a folder"
    )
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, metavar="OUT", help=".tif, .h5, .npy or .zarr, or a folder/ for TIFF files")
    add("--slices", type=_slices, default=slice(None), metavar="A:B", help="from slice A up to, but not with, B")
    add("--preview", nargs="?", const=True, type=Path, metavar="PNG", help="also write the middle slice as a picture")
    add("--report", nargs="?", const=True, type=Path, metavar="HTML", help="also write a page that shows how it went")
    add("--save-filter", type=Path, metavar="FILE", help="keep the filter; all slices then share one")
    add("--overwrite", action="store_true", help="replace files that exist")
    add = parser.add_argument_group("reconstruction").add_argument
    add("--filter", default="auto", metavar="NAME|FILE", help="loop, learn, tv, hann:0.8, ... (default: auto)")
    add("--views", type=_views, default=slice(None), metavar="A:B:STEP", help="reconstruct from only these views")
    add("--model", metavar="CLASS|YAML", help="the class of your own network, whose weights are the --filter")
    add("--slice-by-slice", action="store_true", help="let auto, learn, loop and tv take each slice alone")
    add("--device", default="cpu", metavar="NAME", help="auto, cpu, cuda, cuda:1 or mps (default: cpu)")
    add("--seed", type=int, default=0, metavar="N", help="for --filter learn (default: 0)")
    add("--interpolation", metavar="NAME", help="linear, fourier, ... (default: the faster of those two)")
    add("--axis", type=_axis, metavar="auto|CELL", help="the rotation axis, with cells counted from 0 (default: auto)")
    add("--size", type=int, metavar="N", help="pixels along each side (default: as many as span the detector)")
    add("--pixel-size", type=float, metavar="X", help="default: the detector spacing at the axis")
    add("--pad-edges", action=argparse.BooleanOptionalAction, help="default: if the object is wider than the detector")
    add("--skip", action="append", default=[], metavar="STEP,...", help="corrections to leave out, or all")
    add("--hardening", type=float, metavar="COEFFICIENT", help="a in q + a q^2 (default: found from the data, if any)")
    add = parser.add_argument_group("phase retrieval").add_argument
    add("--paganin", type=float, metavar="DELTA_OVER_BETA", help="apply Paganin's filter; any spacing is then in mm")
    add("--energy", type=float, metavar="KEV", help="of the beam (default: the file's)")
    add("--distance", type=float, metavar="MM", help="from the sample to the detector (default: the file's)")
    group = parser.add_argument_group("the scan, where its file does not say")
    either, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    either("--angles", type=Path, metavar="FILE", help="one angle for each view (default: found from the data)")
    either("--angle-range", type=float, nargs=2, metavar=("FIRST", "LAST"), help="in degrees, both included")
    add("--angle-unit", choices=("degrees", "radians"), help="of the angles in a file")
    add("--detector-spacing", type=float, metavar="X", help="between cells; a second number is that between rows")
    add(_ROW_SPACING, type=float, help=argparse.SUPPRESS)
    add("--fan", type=float, nargs=2, metavar=("SOURCE_AXIS", "SOURCE_DETECTOR"), help="a fan beam's distances")
    add("--cone", type=float, nargs=2, metavar=("SOURCE_AXIS", "SOURCE_DETECTOR"), help="a cone beam's distances")
    add("--middle-row", type=float, metavar="ROW", help="where a cone's source plane meets the detector")
    add("--roll", type=float, metavar="DEGREES", help="of a cone's panel in its plane (default: found from the data)")
    add("--yaw", type=float, metavar="DEGREES", help="of that panel about the upright (default: found from the data)")
    add("--pitch", type=float, metavar="X", help="how far the source of a helix rises in one turn")
    add("--curved", action="store_true", help="a cone's rows are arcs about the source, as in clinical scanners")
    add("--lean", type=float, metavar="DEGREES", help="for laminography: the source looks up at the sample by so much")
    add("--vectors", type=Path, metavar="FILE", help="12 numbers for each view, in place of the angles and distances")
    add("--parallel", action="store_true", help="the vectors begin with the rays' direction, and not with a source")
    add("--dataset", metavar="NAME", help="the array in a file, the series in a folder, or the mode of a 2DeteCT slice")
    add("--layout", choices=("projections", "sinograms"), help="what the images of a stack are")
    add("--transpose", action=argparse.BooleanOptionalAction, help="swap the last two axes, as for (cells, views)")
    add("--values", choices=("intensities", "line-integrals"), help="intensities get the logarithm")
    add("--flats", type=Path, metavar="FILE", help="frames without the object")
    add("--darks", type=Path, metavar="FILE", help="frames without the beam")
    return parser


def _beside_output(given: argparse.Namespace, name: str, suffixes: tuple[str, ...]) -> Path | None:
    """Return the path of the preview or the report. Without one of its own, it is named after the output."""
    path, output = getattr(given, name), Path(given.output)
    if path is True:
        output = output if output.name not in ("", "..") else output.resolve()
        return (
            output.with_name(output.name + suffixes[0])
            if given.output.endswith("/")
            else output.with_suffix(suffixes[0])
        )
    if path and path.suffix.lower() not in suffixes:
        raise InputError(f"The {name} is a {suffixes[0][1:].upper()} file. Rename {path} to end in {suffixes[0]}.")
    return path


def _network(text: str | None) -> Any:
    if text is None:
        return None
    from learnfbp.cli.building import network_of  # Hydra is imported only when it is needed.

    return network_of(text)


def run(name: str, words: Sequence[str]) -> None:
    """Reconstruct, and print what was read, guessed and chosen."""
    given = _parser().parse_args(_with_row_spacing_named(words))
    if given.second_spacing is not None:
        given.detector_spacing = (given.detector_spacing, given.second_spacing)
    preview, report = _beside_output(given, "preview", (".png",)), _beside_output(given, "report", (".html", ".htm"))
    outputs = [path for path in (Path(given.output), preview, report, given.save_filter) if path]
    for index, path in enumerate(outputs):
        check_distinct(given.scan, given.angles, given.vectors, given.flats, given.darks, *outputs[:index], output=path)
    for path in outputs[1:]:
        check_not_open(check_output(path, given.overwrite))
        if outputs[0].resolve() in path.resolve().parents:
            raise InputError(f"The folder {given.output} is only for the slices. Write {path.name} elsewhere.")

    from learnfbp.scans import Reconstruction, image_output, read_scan, skipped, write_preview

    skip = skipped(",".join(given.skip))
    names = ["dataset", "layout", "transpose", "values", "flats", "darks", "angles", "angle_unit", "detector_spacing"]
    names += ["middle_row", "pitch", "curved", "vectors", "parallel"]
    with ExitStack() as held, plain_warnings() as cautions:
        held.enter_context(image_output(given.output, given.overwrite, EVERYTHING[given.slices]))
        for path in outputs[1:]:
            held.enter_context(claimed(path))
        scan = read_scan(
            given.scan,
            angle_range=given.angle_range and tuple(map(math.radians, given.angle_range)),
            fan=given.fan and tuple(given.fan),
            cone=given.cone and tuple(given.cone),
            lean=given.lean and math.radians(given.lean),
            roll=given.roll and math.radians(given.roll),
            yaw=given.yaw and math.radians(given.yaw),
            **{name: getattr(given, name) for name in names},
        )
        options = ["axis", "size", "pixel_size", "pad_edges", "interpolation", "seed", "hardening", "slice_by_slice"]
        options += ["paganin", "energy", "distance", "device", "views"]
        chosen = {name: getattr(given, name) for name in options}
        plan = Reconstruction(scan, given.filter, skip=skip, network=_network(given.model), **chosen)
        numbers = plan.chosen(given.slices)
        if given.save_filter:
            plan.fix_filter()
        say(*plan.notes)
        plan.write(given.output, given.slices, given.overwrite)
        if given.save_filter:
            plan.model.save(given.save_filter)
        if preview:
            middle = numbers[len(numbers) // 2]
            write_preview(preview, plan.images(middle, middle + 1)[0].numpy())
        if report:
            plan.write_report(report, given.slices, cautions)
    say(f"Wrote {', '.join(map(str, outputs))}.")
