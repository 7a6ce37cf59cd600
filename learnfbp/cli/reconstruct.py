"""`learnfbp reconstruct`."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path

from learnfbp.checks import InputError
from learnfbp.cli.main import Parser
from learnfbp.files import check_distinct, check_output


def _axis(text: str) -> float | None:
    try:
        return None if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give auto or a cell such as 295.5, not {text!r}") from None


def _slices(text: str) -> slice:
    if not re.fullmatch(r"[0-9]*:[0-9]*", text):
        raise argparse.ArgumentTypeError(f"give A:B, such as 10:20 or 10:11, not {text!r}")
    return slice(*(int(bound) if bound else None for bound in text.split(":")))


def _parser() -> Parser:
    parser = Parser(prog="learnfbp reconstruct", description="Turn a measured scan into images.")
    parser.add_argument("scan", type=Path, metavar="SCAN", help="HDF5, TIFF, .npy, .npz, .mat, or a folder")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, type=Path, metavar="OUT", help=".tif, .h5 or .npy, with the slices first")
    add("--slices", type=_slices, default=slice(None), metavar="A:B", help="from slice A up to, but not with, B")
    add("--preview", nargs="?", const=True, type=Path, metavar="PNG", help="also write the middle slice as a picture")
    add("--save-filter", type=Path, metavar="FILE", help="keep the filter; all slices then share one")
    add("--overwrite", action="store_true", help="replace files that exist")
    add = parser.add_argument_group("reconstruction").add_argument
    add("--filter", default="auto", metavar="NAME|FILE", help="such as ram-lak, hann:0.8 or filter.npz (default: auto)")
    add("--axis", type=_axis, metavar="auto|CELL", help="the rotation axis, with cells counted from 0 (default: auto)")
    add("--size", type=int, metavar="N", help="pixels along each side (default: as many as span the detector)")
    add("--pixel-size", type=float, metavar="X", help="default: the detector spacing at the axis")
    add("--pad-edges", action=argparse.BooleanOptionalAction, help="default: if the object is wider than the detector")
    group = parser.add_argument_group("the scan, where its file does not say")
    either, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    either("--angles", type=Path, metavar="FILE", help="one angle for each view (default: k * 180 / K degrees)")
    either("--angle-range", type=float, nargs=2, metavar=("FIRST", "LAST"), help="in degrees, both included")
    add("--angle-unit", choices=("degrees", "radians"), help="of the angles in a file")
    add("--detector-spacing", type=float, metavar="X", help="the distance between cells")
    add("--fan", type=float, nargs=2, metavar=("SOURCE_AXIS", "SOURCE_DETECTOR"), help="a fan beam's distances")
    add("--dataset", metavar="NAME", help="the array in an HDF5, .npz or .mat file, or the mode of a 2DeteCT slice")
    add("--layout", choices=("projections", "sinograms"), help="what the images of a stack are")
    add("--transpose", action=argparse.BooleanOptionalAction, help="swap the last two axes, as for (cells, views)")
    add("--values", choices=("intensities", "line-integrals"), help="intensities get the logarithm")
    add("--flats", type=Path, metavar="FILE", help="frames without the object")
    add("--darks", type=Path, metavar="FILE", help="frames without the beam")
    return parser


def run(name: str, words: Sequence[str]) -> None:
    """Reconstruct, and print what was read, guessed and chosen."""
    given = _parser().parse_args(words)
    preview = given.output.with_suffix(".png") if given.preview is True else given.preview
    if preview and preview.suffix.lower() != ".png":
        raise InputError(f"The preview is a PNG picture. Rename {preview} to end in .png.")
    outputs = [path for path in (given.output, preview, given.save_filter) if path]
    for index, path in enumerate(outputs):
        check_distinct(given.scan, given.angles, given.flats, given.darks, *outputs[:index], output=path)
        check_output(path, given.overwrite)

    from learnfbp.scans import Reconstruction, read_scan
    from learnfbp.scans.output import check_image_output, write_preview

    check_image_output(given.output, given.overwrite)
    names = ("dataset", "layout", "transpose", "values", "flats", "darks", "angles", "angle_unit", "detector_spacing")
    scan = read_scan(
        given.scan,
        angle_range=given.angle_range and tuple(map(math.radians, given.angle_range)),
        fan=given.fan and tuple(given.fan),
        **{name: getattr(given, name) for name in names},
    )
    reconstruction = Reconstruction(
        scan, given.filter, axis=given.axis, size=given.size, pixel_size=given.pixel_size, pad_edges=given.pad_edges
    )
    numbers = reconstruction.chosen(given.slices)
    if given.save_filter:
        reconstruction.fix_filter()
    print(*reconstruction.notes, sep="\n", flush=True)
    reconstruction.write(given.output, given.slices, given.overwrite)
    if preview:
        middle = numbers[len(numbers) // 2]
        write_preview(preview, reconstruction.images(middle, middle + 1)[0].numpy())
    if given.save_filter:
        reconstruction.model.save(given.save_filter)
    print(f"Wrote {', '.join(map(str, outputs))}.")
