"""Adam for the models that are linear in one parameter."""

from contextlib import nullcontext

from torch import Tensor

from learnfbp.models import Reconstructor
from learnfbp.training.adam import Stage, measured_in, train
from learnfbp.training.task import Result, Task


def train_parameter(task: Task, model: Reconstructor, name: str, unit: Tensor | None) -> Result:
    """Train the parameter `name`: as it is, or from zero in multiples of `unit`."""
    settings = task.settings
    with nullcontext(getattr(model, name)) if unit is None else measured_in(unit, model, name) as parameter:
        rates, steps = [(settings.learning_rate, [parameter])], settings.steps or Stage.steps
        stage = Stage(model.kind, rates, steps, decay=not settings.plain, fit=settings)
        return Result(model, train(model, stage, task.data, task.trainer, task.image_power))
