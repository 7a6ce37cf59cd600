"""From the name of a method to its model."""

from functools import cached_property
from typing import TypeVar

from torch import nn

from learnfbp.models import Method, Reconstructor, is_method, method_names
from learnfbp.system.checks import InputError
from learnfbp.training.fits import CHECKS, FITS, fits_of
from learnfbp.training.fits.named import ready
from learnfbp.training.monitor import History
from learnfbp.training.task import Task

WITHOUT_TRUTH = "Add loss=splitting, loss=recorrupted or loss=equivariant, or use model=bank fit=self-supervised."
Model = TypeVar("Model", bound=nn.Module)


class Fitter(Task):
    """Makes any method's model for one data set. Methods share the passes over the data that they have in common.

    A name such as `adam` or `exact` is a way to fit. It fits `model.kind` if that kind has such a fit, and else the
    first kind that has one. A prefix, as in `svd/analytic`, chooses the kind. Any other name or file is looked up by
    `learnfbp.models.resolve`, and is not fitted.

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

    def _fit_for(self, name: str) -> tuple[str, str] | None:
        """Return the kind of model and the way to fit, if `name` is such a way."""
        prefix, _, method = name.rpartition("/")
        kinds = [prefix] if prefix else [self.model.kind, *FITS]
        return next(((kind, method) for kind in kinds if method in fits_of(kind)), None)

    def resolve(self, name: str) -> tuple[str, str]:
        """Return the kind of model and the method that `name` stands for, without fitting anything."""
        found = self._fit_for(name := str(name))
        if found is None and is_method(name):
            return Method.of(name).kind.kind, name
        if found is None:
            fits = dict.fromkeys(method for methods in FITS.values() for method in methods)
            raise InputError(f"Unknown method {name!r}. Choose from: {', '.join(fits | method_names())}.")
        kind, method = found
        if kind == "module" and self.model.network is None:
            raise InputError(f"{name} needs a network. Give model=unet, or a model with a _target_.")
        needs_truth = self.settings.needs_truth if method == "adam" else method != "self-supervised"
        if needs_truth and not self.data.source.has_truth:
            raise InputError(f"{name} needs ground truth, and this data has none. {WITHOUT_TRUTH}")
        if kind in CHECKS:
            CHECKS[kind](self)
        return found

    def fit(self, name: str) -> Reconstructor:
        """Return the model of a method, fitted to the training split if it needs that."""
        kind, method = self.resolve(name)
        if self._fit_for(str(name)) is None:
            return ready(self, method).model.requires_grad_(False).eval()
        model, history, label = fits_of(kind)[method](self)
        if history and self.settings.asks_for_scans:  # Such a loss does not belong beside the errors against a truth.
            history = History([], history.validation) if history.validation else None
        if history:
            self.histories[name] = history
        return model.labelled(label or method, self.data.describe_noise()).requires_grad_(False).eval()

    def fit_as(self, name: str, kind: type[Model]) -> Model:
        """Return `fit(name)`, for a caller that needs a model of one class."""
        if not isinstance(model := self.fit(name), kind):
            raise InputError(f"{name} gives a {type(model).__name__}, and a {kind.__name__} is needed. Choose another.")
        return model
