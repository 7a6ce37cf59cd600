"""The command line: parse, call the library, print."""

from typing import Any

__all__ = ["configured_fitter"]


def __getattr__(name: str) -> Any:
    if name in __all__:  # Hydra is imported only when it is needed.
        from learnfbp.cli.config import configured_fitter

        return configured_fitter
    raise AttributeError(f"module 'learnfbp.cli' has no attribute {name!r}")
