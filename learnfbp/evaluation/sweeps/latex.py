"""A table for LaTeX, in the style of the package booktabs."""

import math
from collections.abc import Sequence

from learnfbp.evaluation.settings import is_of_the_test
from learnfbp.evaluation.sweeps.entries import Entry, on_the_same_test
from learnfbp.evaluation.sweeps.statistics import DIGITS, visible_error
from learnfbp.system.checks import printable

_COMMANDS = {
    "\\": "textbackslash",
    "~": "textasciitilde",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
}
# The letters beyond ASCII that pdfLaTeX sets with no package.
_PLAIN_LETTERS = "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿµ°"
_FOOTNOTE = r"\footnotesize $^\dagger$Simulated from the very pixels that are reconstructed."


def as_text(text: str) -> str:
    r"""Return LaTeX that prints a text as it is. Other letters than Western ones are given by their code.

    Example:
        >>> print(as_text(r"50% of a_b \input"))
        50\% of a\_b \textbackslash{}input
    """

    def escaped(letter: str) -> str:
        if letter in _COMMANDS:
            return f"\\{_COMMANDS[letter]}{{}}"
        if letter in "&%$#_{}":
            return f"\\{letter}"
        if letter in "[*":  # After the end of a row, these would be read as its options.
            return f"{{{letter}}}"
        return letter if " " <= letter <= "~" or letter in _PLAIN_LETTERS else f"U+{ord(letter):04X}"

    return "".join(map(escaped, printable(text)))


def _number(mean: float, error: float, digits: int, is_best: bool) -> str:
    value = f"{mean:.{digits}f}".replace("inf", "\\infty")
    value = f"\\mathbf{{{value}}}" if is_best else value
    return f"${value}$" if math.isnan(error) else f"${value} \\pm {visible_error(error, digits):.{digits}f}$"


def table(entries: Sequence[Entry], keys: Sequence[str]) -> str:
    """Return a `tabular` with one block of rows for each test. The best mean of each block is bold."""
    keys = [key for key in keys if is_of_the_test(key)]
    lines = [r"% It needs \usepackage{booktabs}. Each cell has the mean over the seeds, and its standard error."]
    lines += [rf"\begin{{tabular}}{{{'l' * (len(keys) + 1)}rrr}}", r"\toprule"]
    lines.append(" & ".join([*map(as_text, keys), "Method", "PSNR (dB)", "SSIM", "Seeds"]) + r" \\")
    for group in on_the_same_test(entries):
        lines.append(r"\midrule")
        best = [max(entry.summary()[0][index] for entry in group) for index in range(len(DIGITS))]
        for entry in group:
            means, errors = entry.summary()
            setting = [as_text(entry.setting.get(key, "")) if entry is group[0] else "" for key in keys]
            numbers = [
                _number(means[at], errors[at], digits, means[at] == best[at]) for at, digits in enumerate(DIGITS)
            ]
            label = as_text(entry.own_label) + (r"$^\dagger$" if entry.is_inverse_crime else "")
            lines.append(" & ".join([*setting, label, *numbers, str(len(entry.by_seed))]) + r" \\")
    lines.append(r"\bottomrule")
    if any(entry.is_inverse_crime for entry in entries):
        lines.append(rf"\multicolumn{{{len(keys) + 4}}}{{l}}{{{_FOOTNOTE}}} \\ % An inverse crime.")
    return "\n".join([*lines, r"\end{tabular}", ""])
