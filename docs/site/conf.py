"""Build the manual as a site, with `make docs`. The pages stay plain Markdown, and the README's table orders them."""

import re
import shutil
from pathlib import Path
from typing import Any

import latex2mathml.converter
from docutils import nodes
from sphinx.application import Sphinx

import learnfbp

project, release = "learnfbp", learnfbp.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/site/*.rst", "notebooks/*", "scripts/README.md"]
exclude_patterns = [".*", "build", "runs"]

html_theme, html_title = "furo", f"learnfbp {release}"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_execution_timeout = "cache", 600
nb_execution_in_temp = nb_execution_raise_on_error = True
nb_output_stderr = "remove"  # It holds only progress.

default_role, autodoc_typehints, autodoc_member_order = "code", "description", "bysource"
autodoc_default_options = {"imported-members": True}
autodoc_typehints_description_target, napoleon_use_ivar = "documented_params", True

_LINK = re.compile(r"\]\(([^)#]+)\)")
_ORDER = "\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def _with_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """Give the README and the list of notebooks a table of contents, from their links."""
    if name == "notebooks/README":
        source[0] += _ORDER.format(caption="Notebooks", pages="\n".join(_LINK.findall(source[0])))
    if name != root_doc:
        return
    parts: dict[str, list[str]] = {}
    for row in re.findall(r"^\|.*\]\(.*$", source[0].partition("## Manual")[2], re.MULTILINE):
        parts.setdefault(row.split("|")[1].strip() or list(parts)[-1], []).extend(_LINK.findall(row))
    parts["Reference"].append("docs/site/reference")
    source[0] += "".join(_ORDER.format(caption=caption, pages="\n".join(pages)) for caption, pages in parts.items())


def _with_plain_bars(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """A docstring's |v| is a magnitude, and no substitution."""
    lines[:] = [line if re.match(r"\s*(>>>|\.\.\.)", line) else line.replace("|", r"\|") for line in lines]


def _typeset(writer: Any, node: nodes.Element) -> None:
    """Browsers set MathML by themselves, so the site needs no script from the network."""
    display = "block" if node.tagname == "math_block" else "inline"
    writer.body.append(latex2mathml.converter.convert(node.astext(), display=display))
    raise nodes.SkipNode


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    app.connect("source-read", _with_contents)
    app.connect("autodoc-process-docstring", _with_plain_bars, priority=400)
    app.connect("build-finished", _add_front_page)
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
