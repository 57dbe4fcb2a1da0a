"""Registration of the few kernels that ``torch.compile`` should call and not trace."""

from collections.abc import Callable
from typing import Any

import torch

_LIBRARY = torch.library.Library("torch_hsi", "DEF")


def opaque(schema: str, shapes: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn a function into a torch operator without a derivative; ``shapes`` returns empty outputs.

    ``torch.library.custom_op`` would do, but its first call imports the compiler, which takes over a second.
    """

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        name = _LIBRARY.define(schema)
        _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torch_hsi::{name}", shapes, lib=_LIBRARY)
        return getattr(torch.ops.torch_hsi, name).default

    return register
