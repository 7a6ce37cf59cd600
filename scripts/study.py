"""Run one of the studies behind the manual's figures and pictures. Each has a --help.

python scripts/study.py survey|cones|tubes|corrections|volumes|loop|teaching|trust|losses|paths|slips|angles|pictures
"""

import importlib
import sys

from learnfbp.cli import run_script

STUDIES = (
    "survey",
    "cones",
    "tubes",
    "corrections",
    "volumes",
    "loop",
    "teaching",
    "trust",
    "losses",
    "paths",
    "slips",
    "angles",
    "pictures",
)

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in STUDIES:
        sys.exit(__doc__)
    sys.argv[0] = name = sys.argv.pop(1)
    study = importlib.import_module(f"studies.{name}")
    run_script(study.main, study.__doc__)
