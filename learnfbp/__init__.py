"""Find the best filter for filtered back projection.

Names are imported on first use, so that the command line answers before torch has loaded.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from learnfbp.filters import Filter, Window, estimate_noise
    from learnfbp.geometry import ConeGeometry, FanGeometry, ParallelGeometry, VectorGeometry
    from learnfbp.models import FBP, FilterBank, FilterLoop, Spectral, load
    from learnfbp.operators import BackProjection, Radon
    from learnfbp.system.checks import InputError, LearnFBPWarning

__all__ = [
    "FBP",
    "BackProjection",
    "ConeGeometry",
    "FanGeometry",
    "Filter",
    "FilterBank",
    "FilterLoop",
    "InputError",
    "LearnFBPWarning",
    "ParallelGeometry",
    "Radon",
    "Spectral",
    "VectorGeometry",
    "Window",
    "estimate_noise",
    "load",
]

_CORE = ("system.checks", "geometry", "operators", "filters", "models")
_PACKAGES = (*_CORE[1:], "data", "metrics", "training", "evaluation", "scans", "measured", "export")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"learnfbp.{name}")
    if name in __all__:
        modules = (importlib.import_module(f"learnfbp.{package}") for package in _CORE)
        globals()[name] = next(getattr(module, name) for module in modules if hasattr(module, name))
        return globals()[name]
    raise AttributeError(f"module 'learnfbp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES, "__version__"]
