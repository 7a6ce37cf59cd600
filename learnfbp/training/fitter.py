"""From the name of a method to its model."""

from functools import cached_property
from typing import TypeVar

from torch import nn

from learnfbp.checks import InputError
from learnfbp.filters import FILTERS, as_filter, is_filter_name
from learnfbp.training.fits import CHECKS, METHODS
from learnfbp.training.fits.fbp import named_filter
from learnfbp.training.monitor import History
from learnfbp.training.task import Task

Model = TypeVar("Model", bound=nn.Module)


class Fitter(Task):
    """Makes any method's model for one data set. Methods share the passes over the data that they have in common.

    A name is one of `METHODS`, or any filter name of `FBP`. It means the method for `model.kind` if there is one, and
    else that of the first kind which has it. A prefix, as in `svd/analytic`, chooses another kind.

    Args:
        data: The images, the geometry and the noise.
        model: The kind of model, and its size. By default it is one filter for FBP.
        fit: The steps, the learning rate and the loss.
        trainer: The hardware, the logger, and the folder for checkpoints.

    Example:
        >>> from learnfbp import ParallelGeometry, data
        >>> module = data.DataModule(data.Ellipses(train_size=32), ParallelGeometry(16, 24), data.GaussianNoise(0.02))
        >>> Fitter(module).fit("analytic-fov").method
        'analytic-fov'
    """

    @cached_property
    def histories(self) -> dict[str, History]:
        """The loss curves of the methods that Adam fitted, by name."""
        return {}

    def resolve(self, name: str) -> tuple[str, str]:
        """Return the kind of model and the method that `name` stands for, without fitting anything."""
        prefix, _, method = str(name).rpartition("/")
        if not prefix and is_filter_name(method):
            as_filter(method)
            return "fbp", method
        if prefix == "module" and self.model.network is None:
            raise InputError(f"{name} needs a network. Give model=unet, or a model with a _target_.")
        kinds = [prefix] if prefix else [self.model.kind, *METHODS]
        kind = next((kind for kind in kinds if method in METHODS.get(kind, ())), None)
        if kind is None:
            fits = dict.fromkeys(method for methods in METHODS.values() for method in methods)
            raise InputError(f"Unknown method {name!r}. Choose from: {', '.join([*fits, *FILTERS])}.")
        if not self.data.source.has_truth and method != "self-supervised":
            raise InputError(f"{name} needs ground truth, and this data has none. Use model=bank fit=self-supervised.")
        if kind in CHECKS:
            CHECKS[kind](self)
        return kind, method

    def fit(self, name: str) -> nn.Module:
        """Return the module of a method, fitted to the training split if it needs that."""
        kind, method = self.resolve(name)
        if is_filter_name(method):
            return named_filter(self, method)
        model, history, label = METHODS[kind][method](self)
        if hasattr(model, "save"):  # Its file records how it was made.
            model.method, model.noise = label or method, self.data.describe_noise()  # type: ignore[assignment]
        if history:
            self.histories[name] = history
        return model.requires_grad_(False).eval()

    def fit_as(self, name: str, kind: type[Model]) -> Model:
        """Return `fit(name)`, for a caller that needs a model of one class."""
        if not isinstance(model := self.fit(name), kind):
            raise InputError(f"{name} gives a {type(model).__name__}, and a {kind.__name__} is needed. Choose another.")
        return model
