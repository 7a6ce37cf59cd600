"""Write all that `learnfbp compare` makes into one folder."""

import math
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from learnfbp.checks import InputError, whole_number
from learnfbp.evaluation.examples import COUNT
from learnfbp.evaluation.page import Page, write_csv
from learnfbp.evaluation.sweeps import figures, latex
from learnfbp.evaluation.sweeps.reading import MEASURES, is_of_the_test, read_runs
from learnfbp.evaluation.sweeps.statistics import (
    DIGITS,
    Entry,
    Pairing,
    entries_of,
    on_the_same_test,
    pairings_of,
    swept_keys,
    visible_error,
)
from learnfbp.files import PathLike, name_folder
from learnfbp.progress import track

_OWN_FILES = re.compile(r"index\.html|(results|pairs)\.csv|table\.tex|(psnr|ssim|filters|image)(-.*)?\.pdf")
_ABOUT_THE_TESTS = (
    "Each row is a paired t-test of the PSNR of each test image, after averaging the differences over the seeds. It "
    "takes the trained models as fixed. The p-values have Holm's correction, for all pairs on the same images."
)


def _of_the_test(entry: Entry) -> str:
    return ", ".join(f"{key}={value}" for key, value in entry.setting.items() if is_of_the_test(key))


def _number(text: str) -> str | float:
    """A number stays one in a spreadsheet, though it may begin with a minus."""
    return float(text) if re.fullmatch(r"-[0-9.]+(e[-+]?[0-9]+)?", text) else text


def _results(entries: Sequence[Entry], keys: Sequence[str]) -> list[dict[str, Any]]:
    rows = []
    for entry in entries:
        row: dict[str, Any] = {key: _number(entry.setting.get(key, "")) for key in keys}
        row |= {"method": entry.name, "seeds": len(entry.sources)}
        for measure, mean, error in zip(MEASURES, *entry.summary(), strict=True):
            row |= {measure: float(mean), f"{measure}_standard_error": "" if math.isnan(error) else float(error)}
        rows.append(row)
    return rows


def _with_error(mean: float, error: float, form: str) -> str:
    return f"{mean:{form}}" if math.isnan(error) else f"{mean:{form}} ± {error:{form}}"


def _for_people(entries: Sequence[Entry], keys: Sequence[str]) -> list[dict[str, Any]]:
    rows = []
    for entry in entries:
        row: dict[str, Any] = {"method": entry.name} | {key: entry.setting.get(key, "") for key in keys}
        (*means, mse), (*errors, mse_error) = entry.summary()
        for title, digits, mean, error in zip(("PSNR (dB)", "SSIM"), DIGITS, means, errors, strict=True):
            row[title] = _with_error(mean, visible_error(error, digits), f".{digits}f")
        row["MSE"] = _with_error(mse, mse_error, ".2e")
        rows.append(row | {"seeds": len(entry.sources)})
    return rows


def _pair(pairing: Pairing, keys: Sequence[str]) -> dict[str, Any]:
    first, second, images, seeds, lead, margin, p, corrected = pairing
    row: dict[str, Any] = {key: _number(first.setting.get(key, "")) for key in keys if is_of_the_test(key)}
    row |= {"better": first.own_label, "worse": second.own_label, "images": images, "seeds": seeds}
    return row | {
        "psnr_lead": lead,
        "lead_low_95": lead - margin,
        "lead_high_95": lead + margin,
        "p": p,
        "p_holm": corrected,
    }


def _figures(
    entries: list[Entry], keys: list[str], indices: Sequence[int] | None, zoom: figures.Zoom | None
) -> Iterator[tuple[str, str, Figure]]:
    """Yield the name of each figure's file, its caption, and the figure."""
    styles, groups = figures.Styles(), on_the_same_test(entries)
    caption = "The mean over the seeds. The bars reach one standard error to each side."
    for measure in ("psnr", "ssim"):
        if not keys:
            yield measure, caption, figures.side_by_side(entries, measure, styles)
        for key in keys:
            name = f"{measure}-{re.sub(r'[^A-Za-z0-9]+', '-', key).strip('-')}"
            yield name, caption, figures.against(entries, key, keys, measure, styles)
    for number, group in enumerate(track(groups, "Drawing"), 1):
        ending, setting = f"-{number}" if len(groups) > 1 else "", _of_the_test(group[0])
        if figure := figures.filters(group, setting, styles):
            yield f"filters{ending}", f"The filters of the first seed, for its first test image. {setting}", figure
        for index in indices or [0]:
            if figure := figures.images(group, index, zoom):
                yield (
                    f"image-{index}{ending}",
                    f"Test image {index} of the first seed, with its PSNR. {setting}",
                    figure,
                )
            elif indices:
                raise InputError(
                    f"The runs have no image {index}. They keep the first {COUNT}, and all with save_images=true."
                )


def _check_folder(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give -o a folder.")
    if folder.is_dir() and not overwrite and any(_OWN_FILES.fullmatch(path.name) for path in folder.iterdir()):
        raise InputError(f"{folder} holds a comparison already. Choose another folder, or pass --overwrite.")


def compare_runs(
    runs: Sequence[PathLike],
    folder: PathLike,
    images: Sequence[int] | None = None,
    zoom: tuple[int, int, int] | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Turn finished runs into a page, CSV files, a LaTeX table and PDF figures.

    Args:
        runs: The folders of runs, or of sweeps.
        folder: Where to write. It gets all of its files or none.
        images: The numbers of the test images to show. By default it is the first.
        zoom: The top row, the left column and the side of the enlarged part, in pixels. By default it has most edges.
        overwrite: Replace an earlier comparison in that folder.

    Returns:
        Notes on what was found, and on each pair of methods that could not be tested.
    """
    _check_folder(folder := Path(folder).resolve(), overwrite)
    indices = images and [whole_number("--images", index, 0) for index in dict.fromkeys(images)]
    found = read_runs(runs)
    entries = entries_of(found, keys := swept_keys(found))
    pairings, refusals = pairings_of(entries, keys)
    notes = [f"Runs: {len(found)}. Swept: {', '.join(keys) or 'nothing but seeds and models'}."]
    notes += dict.fromkeys(run.convention for run in found if run.convention)

    page = Page("learnfbp comparison")
    page.bullets(notes)
    page.heading("Means and standard errors over the seeds")
    page.table(_for_people(entries, keys))
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".partial", ".", folder if folder.is_dir() else folder.parent) as name:
        (partial := Path(name, "comparison")).mkdir()
        page.heading("Figures")
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # Publishers refuse the default fonts, of type 3.
            for stem, caption, figure in _figures(entries, keys, indices, zoom and figures.Zoom(*zoom)):
                figure.savefig(partial / f"{stem}.pdf", metadata={"CreationDate": None})
                page.figures([figure], f"{stem}.pdf: {caption}")
        page.heading("Paired tests")
        page.warnings(refusals)
        if pairs := [_pair(pairing, keys) for pairing in pairings]:
            page.text(_ABOUT_THE_TESTS)
            page.table(pairs)
            write_csv(pairs, partial / "pairs.csv")
        page.listing("The runs", "\n".join(str(run.folder) for run in found))
        page.write(partial / "index.html")
        write_csv(_results(entries, keys), partial / "results.csv")
        (partial / "table.tex").write_text(latex.table(entries, keys), "utf-8")
        name_folder(
            partial, folder, lambda: [old for old in folder.iterdir() if overwrite and _OWN_FILES.fullmatch(old.name)]
        )
    return [*notes, *refusals]
