"""Choose a torch device, find its free memory and usable threads, and seed random numbers locally."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from learnfbp.system.checks import InputError
from learnfbp.system.memory import spare_memory

CPU = torch.device("cpu")


def _present() -> list[torch.device]:
    """Return the GPUs that torch can use. AMD's count as `cuda` too."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    count = torch.accelerator.device_count() if accelerator else 0
    return [torch.device(accelerator.type, index) for index in range(count) if accelerator]


def as_device(name: str | torch.device) -> torch.device:
    """Return the device of a name such as `cuda:1`, if it is there. `auto` is the first GPU, or else the CPU."""
    if str(name) == "cpu":
        return CPU
    present = _present()
    if name == "auto":
        return present[0] if present else CPU
    for device in present:
        if str(name) in (str(device), device.type):
            return device
    names = ", ".join(["auto", "cpu", *map(str, present)])
    raise InputError(f"This torch sees no device {str(name)!r}. Choose from: {names}.")


def spare_memory_on(device: torch.device) -> int:
    """Return the bytes that work may take on a device, and beside it on the host. Apple's GPUs share the host's."""
    if device.type not in ("cuda", "xpu"):
        return spare_memory()
    backend = torch.get_device_module(device)
    unused = backend.memory_reserved(device) - backend.memory_allocated(device)
    return min(spare_memory(), backend.mem_get_info(device)[0] + unused)


def most_threads_on(device: torch.device) -> int:
    """Return how many threads may use a device at once. Apple's GPUs abort the process if two do."""
    return 1 if device.type == "mps" else torch.get_num_threads()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the CPU's random numbers within a block. Those of the caller, and of any GPU, stay as they were."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
