"""The models that a name or a file gives, and Adam for a kind of model that has no way to fit of its own."""

from typing import Any

from learnfbp.devices import seeded
from learnfbp.models import FBP, MODELS, Method
from learnfbp.system.checks import InputError
from learnfbp.training.adam import Stage, train
from learnfbp.training.fits.fbp import named_filter
from learnfbp.training.task import Result, Task


def _options(task: Task) -> dict[str, Any]:
    """Return the settings that all models share, leaving out those that the user has not set."""
    model = task.model
    given = {"interpolation": model.interpolation, "pad_edges": model.pad_edges, "across_slices": model.across_slices}
    return {name: value for name, value in given.items() if value}


def ready(task: Task, name: str) -> Result:
    """Return a model that needs no fit: a name such as `hann:0.6`, `loop:4` or `tv:0.3`, or a filter file."""
    method = Method.of(name)
    if method.file:
        return Result(method.build(task.data.geometry, task.model.own_class))
    if method.kind is FBP:
        return Result(named_filter(task, name))
    return Result(method.build(task.data.geometry, **_options(task)))


def adam(task: Task, kind: str) -> Result:
    """Train all parameters of a model, at the rate of a network."""
    fit = task.settings
    with seeded(task.data.seed):
        model = MODELS[kind].named(kind, task.data.geometry, **_options(task))
        parameters = [one for one in model.parameters() if one.requires_grad]
        if not parameters:
            raise InputError(f"model={kind} has no parameters to train. Score it with `evaluate filter={kind}`.")
        stage = Stage(kind, [(fit.network_rate, parameters)], fit.steps or Stage.steps, fit=fit)
        return Result(model, train(model, stage, task.data, task.trainer, task.image_power))
