"""Run the command line as `python -m learnfbp`."""

import sys

from learnfbp.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
