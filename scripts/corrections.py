"""Another name for `study.py corrections`."""

from studies import corrections

from learnfbp.cli import run_script

if __name__ == "__main__":
    run_script(corrections.main, corrections.__doc__)
