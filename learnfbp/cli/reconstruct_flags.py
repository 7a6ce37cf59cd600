"""The flags of `learnfbp reconstruct`."""

import argparse
import dataclasses
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from learnfbp.cli.main import Parser
from learnfbp.system.checks import InputError, views_in

# The arguments of `read_scan`. Those of the first kind may differ between the scans of a series.
_OF_EACH_SCAN = ("dataset", "values", "flats", "darks", "angles", "angle_range", "angle_unit")
_OF_THE_SCANNER = (
    "layout", "transpose", "detector_spacing", "fan", "cone", "middle_row", "roll", "yaw", "pitch", "curved", "lean",
    "vectors", "parallel", "bin", "unit",
)  # fmt: skip
# The fields of `Options` that a recipe does not fix, and the one that has no flag.
_NOT_IN_A_RECIPE = ("device", "network", "average_cells")
_IN_DEGREES = ("lean", "roll", "yaw")
_ROW_SPACING = "--second-spacing"
FORMATS = "HDF5, TIFF, MRC, .npy, .npz, .mat, .zarr, .txrm, or a folder"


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
    try:
        return views_in(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _parser() -> Parser:
    parser = Parser(prog="learnfbp reconstruct", description="Turn a measured scan into images.")
    parser.add_argument("scans", nargs="+", type=Path, metavar="SCAN", help=FORMATS)
    add = parser.add_argument_group(
        "output", "Several scans go to one folder, as TIFF stacks. For another format, write -o 'folder/{scan}.h5'."
    ).add_argument
    add("-o", "--output", metavar="OUT", help=".tif, .h5, .npy, .zarr, .nii, .nii.gz, .dcm, or a folder/ of TIFF files")
    add("--slices", type=_slices, default=slice(None), metavar="A:B", help="from slice A up to, but not with, B")
    add("--preview", nargs="?", const=True, type=Path, metavar="PNG", help="write the middle slice as a picture")
    add("--report", nargs="?", const=True, type=Path, metavar="HTML", help="write a page that shows how it went")
    add("--error-map", metavar="OUT", help="write each pixel's estimated error too, in any of those formats")
    add("--save-filter", type=Path, metavar="FILE", help="keep the filter; all slices then share one")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--type", choices=("float32", "uint8", "uint16"), help="of the values (default: float32, and uint16 for .dcm)")
    add("--window", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for 8 and 16 bits (default: from the data)")
    add("--water", type=float, metavar="VALUE", help="the attenuation of water, to store Hounsfield units")
    add = parser.add_argument_group("recipes and clusters").add_argument
    add("--save-recipe", type=Path, metavar="FILE", help="keep all that was decided, with the model")
    add("--recipe", type=Path, metavar="FILE", help="run that, on the same scan or on another of the series")
    add("--cluster", metavar="ADDRESS", help="of a Dask scheduler, whose workers then make the slices")
    add = parser.add_argument_group("method").add_argument
    add("--filter", default="auto", metavar="NAME|FILE", help="loop, learn, tv, hann:0.8, ... (default: auto)")
    add("--device", default="cpu", metavar="NAME", help="auto, cpu, cuda, cuda:1 or mps (default: cpu)")
    add_scan_flags(parser)
    return parser


def add_scan_flags(parser: Parser) -> None:
    """Add the flags that `reconstruct` and `assess` share."""
    add = parser.add_argument_group("reconstruction").add_argument
    add("--bin", type=int, default=1, metavar="N", help="average N x N pixels of each projection first")
    add("--views", type=_views, default=slice(None), metavar="A:B:STEP", help="reconstruct from only these views")
    add("--model", metavar="CLASS|YAML", help="the class of your own network, whose weights are the --filter")
    add("--slice-by-slice", action="store_true", help="let auto, learn, loop and tv take each slice alone")
    add("--seed", type=int, default=0, metavar="N", help="for --filter learn (default: 0)")
    add("--interpolation", metavar="NAME", help="linear, fourier, ... (default: the faster of those two)")
    add("--axis", type=_axis, metavar="auto|CELL", help="the rotation axis, with cells counted from 0 (default: auto)")
    add("--size", type=int, metavar="N", help="pixels along each side (default: as many as span the detector)")
    add("--pixel-size", type=float, metavar="X", help="default: the detector spacing at the axis")
    add("--centre", type=float, nargs=2, metavar=("X", "Y"), help="of the images: right of the axis, and up from it")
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
    add("--unit", metavar="NAME", help="of the lengths in all flags and in the output: m, cm, mm, um or nm")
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


def _choice_names() -> list[str]:
    """Return the fields of `Options` that decide the images. Each has a flag of the same name."""
    from learnfbp.scans import Options  # Torch takes long to import, and --help does not need it.

    return [field.name for field in dataclasses.fields(Options) if field.name not in _NOT_IN_A_RECIPE]


def parsed_by(parser: Parser, words: Sequence[str]) -> argparse.Namespace:
    """Read a command that has the flags of `add_scan_flags`."""
    given = parser.parse_intermixed_args(_with_row_spacing_named(words))
    if given.second_spacing is not None:
        given.detector_spacing = (given.detector_spacing, given.second_spacing)
    return given


def parsed(words: Sequence[str]) -> argparse.Namespace:
    """Read the command, and refuse flags that do not go together."""
    parser = _parser()
    given = parsed_by(parser, words)
    if not (given.output or given.preview or given.report or given.save_recipe or given.save_filter or given.error_map):
        parser.error("give an output with -o OUT, or only --preview for a quick look")
    if given.cluster is not None and not given.output:
        raise InputError("--cluster shares out the slices of an output. Give -o OUT too.")
    for name in (*_OF_THE_SCANNER, *_choice_names()) if given.recipe else ():
        if getattr(given, name) != parser.get_default(name):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"The recipe has decided {flag}. Leave that out, or make a new recipe with --save-recipe.")
    return given


def _values(given: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    values = {name: getattr(given, name) for name in names}
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}


def reading_arguments(given: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `read_scan` that were given, with angles in radians."""
    values = _values(given, _OF_EACH_SCAN if given.recipe else (*_OF_EACH_SCAN, *_OF_THE_SCANNER))
    values = {name: value for name, value in values.items() if value is not None}
    values |= {name: math.radians(values[name]) for name in _IN_DEGREES if name in values}
    return values | ({"angle_range": tuple(map(math.radians, given.angle_range))} if given.angle_range else {})


def choices(given: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `Reconstruction` that decide the images."""
    return _values(given, _choice_names()) | {"skip": ",".join(given.skip)}


def network_in(given: argparse.Namespace) -> Any:
    """Return the class that --model names, if any."""
    if given.model is None:
        return None
    from learnfbp.cli.building import network_of  # Hydra is imported only when it is needed.

    return network_of(given.model)
