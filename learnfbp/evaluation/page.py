"""A self-contained HTML page of text, tables and figures."""

import base64
import csv
import html
import io
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from learnfbp.system.checks import printable
from learnfbp.system.files import PathLike, written_whole

Rows = Sequence[Mapping[str, Any]]

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 64rem; margin: auto;
       padding: 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd }
.scroll, pre { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th:first-child, td:first-child { text-align: left }
.warning { background: #fff4e0; border-left: .4rem solid #d9480f; padding: .6rem 1rem; margin: .6rem 0 }
figure { margin: 1rem 0 } figcaption { color: #555 }
.cards { display: flex; flex-wrap: wrap; gap: .5rem } img { max-width: 100%; align-self: start }
"""


def _escaped(text: str) -> str:
    return html.escape("\n".join(map(printable, text.split("\n"))))


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


class Page:
    """Collects parts in order. All text is escaped.

    Args:
        title: The heading of the page, and the title of its window.
    """

    def __init__(self, title: str) -> None:
        self._title = _escaped(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        """Start a section."""
        self._parts.append(f"<h2>{_escaped(text)}</h2>")

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._parts.append(f"<p>{_escaped(text)}</p>")

    def warnings(self, texts: Sequence[str]) -> None:
        """Add a box that stands out for each warning."""
        self._parts += [f'<p class="warning"><strong>Warning.</strong> {_escaped(text)}</p>' for text in texts]

    def bullets(self, lines: Sequence[str]) -> None:
        """Add a list."""
        self._parts.append(f"<ul>{''.join(f'<li>{_escaped(line)}</li>' for line in lines)}</ul>")

    def code(self, text: str) -> None:
        """Add a line that can be copied, such as a command."""
        self._parts.append(f"<pre><code>{_escaped(text)}</code></pre>")

    def listing(self, summary: str, text: str) -> None:
        """Add preformatted text, folded away."""
        self._parts.append(f"<details><summary>{_escaped(summary)}</summary><pre>{_escaped(text)}</pre></details>")

    def table(self, rows: Rows) -> None:
        """Add a table whose columns are the keys of the first row."""
        head = "".join(f"<th>{_escaped(name)}</th>" for name in rows[0])
        cells = ("".join(f"<td>{_escaped(_cell(row.get(name, '')))}</td>" for name in rows[0]) for row in rows)
        self._parts.append(
            f'<div class="scroll"><table><tr>{head}</tr><tr>{"</tr><tr>".join(cells)}</tr></table></div>'
        )

    def figures(self, figures: Sequence[Figure], caption: str) -> None:
        """Add figures under one caption. They stand side by side where the window is wide enough."""
        images = []
        for figure in figures:
            stream = io.BytesIO()
            figure.savefig(stream, format="png", dpi=150)
            source, width = base64.b64encode(stream.getvalue()).decode(), round(figure.get_figwidth() * 96)
            images.append(f'<img width="{width}" alt="{_escaped(caption)}" src="data:image/png;base64,{source}">')
        cards = f'<div class="cards">{"".join(images)}</div>'
        self._parts.append(f"<figure>{cards}<figcaption>{_escaped(caption)}</figcaption></figure>")

    def write(self, path: PathLike) -> None:
        """Write the page as one file."""
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        head += f"<title>{self._title}</title><style>{_STYLE}</style>"
        body = "\n".join(self._parts)
        with written_whole(path) as partial:
            partial.write_text(
                f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n', "utf-8"
            )


def write_csv(rows: Rows, path: PathLike) -> None:
    """Write rows with a header. Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Args:
        rows: At least one. The keys of the first are the columns.
        path: The file, which appears whole or not at all.
    """

    def as_text(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

    with (
        written_whole(path) as partial,
        partial.open("w", newline="", encoding="utf-8", errors="backslashreplace") as stream,
    ):
        writer = csv.DictWriter(stream, list(rows[0]))
        writer.writeheader()
        writer.writerows({name: as_text(value) for name, value in row.items()} for row in rows)
