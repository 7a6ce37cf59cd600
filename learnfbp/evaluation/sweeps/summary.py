"""Write all that `learnfbp compare` makes into one folder."""

import math
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from learnfbp.evaluation.comparison import INVERSE_CRIME
from learnfbp.evaluation.examples import COUNT
from learnfbp.evaluation.page import Page, write_csv
from learnfbp.evaluation.settings import TEST_DATA, is_of_the_test
from learnfbp.evaluation.sweeps import figures, latex
from learnfbp.evaluation.sweeps.entries import Entry, counted_once, entries_of, on_the_same_test, swept_keys
from learnfbp.evaluation.sweeps.reading import MEASURES, Run, read_runs
from learnfbp.evaluation.sweeps.statistics import DIGITS, Pairing, pairings_of, visible_error
from learnfbp.system.checks import InputError, whole_number
from learnfbp.system.files import PathLike, name_folder
from learnfbp.system.progress import track

_TITLE = "learnfbp comparison"
_ABOUT_THE_TESTS = (
    "Each row is a paired t-test of the PSNR of each test image, after averaging the differences over the seeds. It "
    "takes the trained models as fixed. The p-values have Holm's correction, for all pairs on the same images."
)


def _of_the_test(entry: Entry) -> str:
    return ", ".join(f"{key}={value}" for key, value in entry.setting.items() if is_of_the_test(key))


def _number(text: str) -> str | float:
    """Turn a negative number into a float, since `write_csv` would quote text that begins with a minus."""
    return float(text) if re.fullmatch(r"-[0-9.]+(e[-+]?[0-9]+)?", text) else text


def _results(entries: Sequence[Entry], keys: Sequence[str]) -> list[dict[str, Any]]:
    rows = []
    for entry in entries:
        row: dict[str, Any] = {key: _number(entry.setting.get(key, "")) for key in keys}
        row |= {"method": entry.name, "seeds": len(entry.by_seed)}
        for measure, mean, error in zip(MEASURES, *entry.summary(), strict=True):
            row |= {measure: float(mean), f"{measure}_standard_error": "" if math.isnan(error) else float(error)}
        rows.append(row | {"inverse_crime": entry.is_inverse_crime})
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
        rows.append(row | {"seeds": len(entry.by_seed), "inverse crime": "yes" if entry.is_inverse_crime else "no"})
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
        "inverse_crime": first.is_inverse_crime,
    }


def _figures(
    entries: list[Entry], keys: list[str], indices: Sequence[int] | None, zoom: figures.Zoom | None
) -> Iterator[tuple[str, str, Figure]]:
    """Yield the name of each figure's file, its caption, and the figure."""
    styles, groups = figures.Styles(), on_the_same_test(counted_once(entries))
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
                about = f"Test image {index} of the first seed, with its PSNR. {setting}"
                yield f"image-{index}{ending}", about, figure
            elif indices:
                raise InputError(
                    f"The runs have no image {index}. They keep the first {COUNT}, and all with save_images=true."
                )


def _notes(runs: Sequence[Run], entries: Sequence[Entry], keys: Sequence[str]) -> list[str]:
    notes = [f"Runs: {len(runs)}. Swept: {', '.join(keys) or 'nothing but seeds and models'}."]
    notes += dict.fromkeys(run.convention for run in runs if run.convention)
    if TEST_DATA in keys:
        notes.append(f"Some runs saw other test data under the same settings. {TEST_DATA} numbers those data.")
    if any(len(entry.by_draw()) > 1 for entry in entries):
        notes.append("An earlier release drew new test data for each seed, so the errors include that spread.")
    if any(entry.is_inverse_crime for entry in entries):
        notes.append(f"For the marked rows of the tables: {INVERSE_CRIME}")
    return notes


def _run_line(run: Run, keys: Sequence[str]) -> str:
    return ", ".join([str(run.folder), *(f"{key}={run.settings[key]}" for key in keys if key in run.settings)])


def _earlier_files(folder: Path) -> list[Path]:
    """Return the files of an earlier comparison in a folder. The comparison's page is the record of them."""
    page = folder / "index.html"
    text = page.read_text("utf-8", "replace") if page.is_file() else ""
    if f"<title>{_TITLE}</title>" not in text:
        return []
    names = {page.name, "results.csv", "table.tex", *re.findall(r"<figcaption>([\w-]+\.pdf): ", text)}
    names |= {"pairs.csv"} if "<th>p_holm</th>" in text else set()
    return [folder / name for name in sorted(names) if (folder / name).is_file()]


def _check_folder(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give -o a folder.")
    if not overwrite and _earlier_files(folder):
        raise InputError(f"{folder} holds a comparison already. Choose another folder, or pass --overwrite.")


def _move_in(finished: Path, folder: Path, overwrite: bool) -> None:
    """Move the finished files into the folder, where they may replace only those of an earlier comparison."""
    earlier = _earlier_files(folder) if overwrite else []
    for target in sorted(folder / path.name for path in finished.iterdir()):
        if target.exists() and target not in earlier:
            raise InputError(f"{target} is not from an earlier comparison. Move it away, or choose another folder.")
    name_folder(finished, folder, lambda: earlier)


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
        zoom: The top row, the left column and the side of the enlarged part, in pixels. By default that of most edges.
        overwrite: Replace an earlier comparison in that folder. No other file is ever replaced or deleted.

    Returns:
        Notes on what was found, and on each pair of methods that could not be tested.
    """
    _check_folder(folder := Path(folder).resolve(), overwrite)
    indices = images and [whole_number("--images", index, 0) for index in dict.fromkeys(images)]
    found = read_runs(runs)
    entries = entries_of(found, keys := swept_keys(found))
    rows = counted_once(entries)
    pairings, refusals = pairings_of(rows, keys)
    notes = _notes(found, rows, keys)

    page = Page(_TITLE)
    page.bullets(notes)
    page.heading("Means and standard errors over the seeds")
    page.table(_for_people(rows, keys))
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
        page.listing("The runs", "\n".join(_run_line(run, keys) for run in found))
        page.write(partial / "index.html")
        write_csv(_results(rows, keys), partial / "results.csv")
        (partial / "table.tex").write_text(latex.table(rows, keys), "utf-8")
        _move_in(partial, folder, overwrite)
    return [*notes, *refusals]
