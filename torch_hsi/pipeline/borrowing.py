"""Running a user's module without changing it."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor, nn


def private_copy(module: nn.Module) -> nn.Module:
    """In evaluation mode."""
    held = chain(module.buffers(), *(vars(part).values() for part in module.modules()))
    # Torch refuses to copy a tensor that was computed from others, as a normalised weight is.
    computed = {id(value): value.detach().clone() for value in held if isinstance(value, Tensor) and not value.is_leaf}
    return copy.deepcopy(module, computed).eval()


@contextmanager
def borrowed(module: nn.Module, device: torch.device) -> Iterator[nn.Module]:
    """In evaluation mode, so that dropout is off and batch statistics stay. Copied only if it must move."""
    place = torch.empty(0, device=device).device
    if any(tensor.device != place for tensor in chain(module.parameters(), module.buffers())):
        yield private_copy(module)
        return
    parts = [(part, part.training, dict(part._buffers)) for part in module.modules()]
    try:
        for part, _, buffers in parts:
            for name, buffer in buffers.items():
                part._buffers[name] = None if buffer is None else buffer.detach().clone()
        yield module.eval()
    finally:
        for part, training, buffers in parts:
            part.training = training
            for name, buffer in buffers.items():
                part._buffers[name] = buffer
