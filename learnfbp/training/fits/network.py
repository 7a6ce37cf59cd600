"""Train a user's own module."""

import math
from functools import partial

from learnfbp.devices import seeded
from learnfbp.models import Network, SliceNetwork, ViewRange, evaluating, takes
from learnfbp.system.checks import InputError
from learnfbp.training.adam import Stage, train
from learnfbp.training.distributed import gathered
from learnfbp.training.task import Result, Task

STEPS = 1000
_WARM_UP = 0.03
# A factor on `network_rate`. Noisy targets give noisy gradients, and Adam shortens its steps by that noise.
_RATE_WITHOUT_TRUTH = 3
_FLAGS = ("pad_edges", "per_angle", "angular_interpolation")


def untrained(task: Task) -> Network:
    """Build the network, and pass it each of the model's settings that its constructor accepts."""
    maker, settings = task.model.network, task.model
    assert maker is not None
    bound = maker if isinstance(maker, partial) else partial(maker)
    flags = {name: value for name, value in vars(settings).items() if name in _FLAGS}
    shared = flags | {"interpolation": task.interpolation, "across_slices": settings.across_slices}
    arguments = {name: value for name, value in shared.items() if takes(maker, name)}
    # A class that takes any keyword gets those that the user has set.
    chosen = flags | {"interpolation": settings.interpolation}
    arguments |= {name: value for name, value in chosen.items() if value and takes(maker, name, in_keywords=True)}
    is_across = settings.across_slices and not (isinstance(bound.func, type) and issubclass(bound.func, SliceNetwork))
    geometry, vary = task.data.geometry, task.data.vary
    views = ViewRange.of(geometry, vary.views, vary.arc) if vary.changes_views else None
    return Network(maker, geometry, arguments | bound.keywords, is_across, views)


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
        rate = fit.network_rate * (1 if fit.needs_truth else _RATE_WITHOUT_TRUTH)
        stage = Stage("network", [(rate, parameters)], fit.steps or STEPS, fit=fit, warm_up=_WARM_UP)
        # Record the range of the inputs now, since the few last steps of a resumed run would show only a part.
        available = data.source.count("train")
        for index in range(0, available, math.ceil(available / data.quick_count)):
            network.gauge.observe(data.example_batch("train", [index]).inputs)
        history = train(network, stage, data, task.trainer, task.image_power)
        network.gauge.adopt(gathered(network.gauge.trained_on)[0])  # All processes score the model that is saved.
        return Result(network, history)
