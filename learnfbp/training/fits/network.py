"""Train a user's own module."""

import math

from learnfbp.devices import seeded
from learnfbp.models import Network, ViewRange, takes
from learnfbp.system.checks import InputError
from learnfbp.training.adam import Stage, train
from learnfbp.training.calling import evaluating
from learnfbp.training.distributed import gathered
from learnfbp.training.task import Result, Task

STEPS = 1000
_WARM_UP = 0.03


def untrained(task: Task) -> Network:
    """Build the network. It gets those of the model's settings that it names."""
    maker, settings = task.model.network, task.model
    assert maker is not None
    flags = {name: getattr(settings, name) for name in ("pad_edges", "per_angle", "angular_interpolation")}
    shared = flags | {"interpolation": task.interpolation, "across_slices": settings.across_slices}
    arguments = {name: value for name, value in shared.items() if takes(maker, name)}
    # A class that takes any keyword gets those that the user has set.
    chosen = flags | {"interpolation": settings.interpolation}
    arguments |= {name: value for name, value in chosen.items() if value and takes(maker, name, in_keywords=True)}
    is_across = settings.across_slices and getattr(getattr(maker, "func", maker), "takes_volumes", True)
    geometry, vary = task.data.geometry, task.data.vary
    views = ViewRange.of(geometry, vary.views, vary.arc) if vary.changes_views else None
    return Network(maker, geometry, arguments | getattr(maker, "keywords", {}), is_across, views)


def adam(task: Task) -> Result:
    """Train all parameters that ask for a gradient. The seed decides the first weights and any dropout."""
    fit, data = task.settings, task.data
    with seeded(data.seed):
        network = untrained(task)
        sinograms = data.example_batch("train", range(min(2, data.source.count("train")))).inputs
        try:
            with evaluating(network):  # This also gives lazy layers their sizes.
                network(sinograms)
        except (RuntimeError, IndexError, TypeError) as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"{network.name} fails on a batch of shape {tuple(sinograms.shape)}: {cause}") from error
        parameters = [one for one in network.parameters() if one.requires_grad]
        if not parameters:
            raise InputError(f"{network.name} has no parameters to train. Give it some, such as a learnable FBP.")
        stage = Stage("network", [(fit.network_rate, parameters)], fit.steps or STEPS, fit=fit, warm_up=_WARM_UP)
        # A resumed run may have few steps left, and these would show only a part of the range.
        available = data.source.count("train")
        for index in range(0, available, math.ceil(available / data.quick_count)):
            network.gauge.observe(data.example_batch("train", [index]).inputs)
        history = train(network, stage, data, task.trainer, task.image_power)
        network.gauge.adopt(gathered(network.gauge.trained_on)[0])  # All processes score the model that is saved.
        return Result(network, history)
