"""Print a table whose cells may hold a user's text."""

from collections.abc import Mapping, Sequence

import rich
import rich.box
import rich.table
import rich.text

from learnfbp.system.checks import printable


def print_table(rows: Sequence[Mapping[str, str]]) -> None:
    """Print rows whose first column is `method`."""
    table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False)
    for name in rows[0]:
        table.add_column(name, justify="left" if name == "method" else "right", overflow="fold")
    for row in rows:
        table.add_row(*(rich.text.Text(printable(cell)) for cell in row.values()))
    rich.print(table)
