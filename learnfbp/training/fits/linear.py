"""Adam for the models that are linear in one parameter."""

from contextlib import nullcontext

from torch import Tensor

from learnfbp.models import Reconstructor
from learnfbp.training.adam import Stage, measured_in, train
from learnfbp.training.task import Result, Task

_OTHERS_RATE = 0.03  # A factor on the learning rate for the weights on the views, whose gradients are noisy.


def train_parameter(
    task: Task, model: Reconstructor, name: str, unit: Tensor | None, steps: int = Stage.steps
) -> Result:
    """Train the parameter `name`, and any others at a low rate. With a `unit`, train its multiple of that from 0."""
    settings = task.settings
    others: list[Tensor] = [one for own, one in model.named_parameters() if own != name]
    with nullcontext(model.get_parameter(name)) if unit is None else measured_in(unit, model, name) as parameter:
        rates, steps = [(settings.learning_rate, [parameter])], settings.steps or steps
        rates += [(_OTHERS_RATE * settings.learning_rate, others)] if others else []
        stage = Stage(model.kind, rates, steps, decay=not settings.plain, fit=settings)
        return Result(model, train(model, stage, task.data, task.trainer, task.image_power))
