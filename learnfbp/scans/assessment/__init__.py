"""Score methods on the held-out views of one scan, and show them side by side."""

from pathlib import Path

from learnfbp.scans.assessment.ranking import Assessment


def write_assessment(assessment: Assessment, name: str, command: str, page_path: Path, table_path: Path) -> None:
    """Write the page on the scan `name`, with the `command` for the winner, and a CSV file of all errors."""
    from learnfbp.evaluation import write_csv  # Matplotlib takes long to import.
    from learnfbp.scans.assessment.page import page_of

    page = page_of(assessment, name, command)
    rows = [
        {"method": one.method, "views": views, "error": error}
        for one in assessment.ranking
        for views, error in one.errors.items()
    ]
    write_csv(rows, table_path)
    page.write(page_path)
