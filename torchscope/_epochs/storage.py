"""The loop's state as one string.

Tensors in an optimizer's state would be cast to the parameter's dtype on loading, and
`torch.distributed.checkpoint` would need their shapes before the first batch has set them.
"""

from __future__ import annotations

import base64
import contextlib
import dataclasses
import io
from collections.abc import Iterator
from typing import Any

import torch

from .families import Form
from .loop import State
from .moments import Moments
from .objective import Point
from .slots import WorkingSet
from .trust_region import Traits, TrustRegion
from .window import Window

# Stored states hold these names and those of the classes' fields. A change needs a new format.
_KINDS = {
    kind.__name__: kind
    for kind in (State, TrustRegion, Traits, Form, Point, Moments, Window, WorkingSet)
}


def dumps(state: State) -> str:
    buffer = io.BytesIO()
    torch.save(_plain(state), buffer)
    return base64.b64encode(buffer.getvalue()).decode("ascii")


def loads(text: str, device: torch.device) -> State:
    with _parsed(text) as stored:
        return _built(stored, device)


def from_format_2(text: str) -> str:
    """The string of a loop that goes on from the weights, at the same place in the epoch.

    The sums of format 2 were of other things, so those of the running epoch are not kept.
    """
    with _parsed(text) as (_, fields):
        return dumps(State(fields["options"], steps=fields["steps"]))


@contextlib.contextmanager
def _parsed(text: str) -> Iterator[Any]:
    """The plain data in `text`. Any error, also in the block, means that it is damaged."""
    try:
        buffer = io.BytesIO(base64.b64decode(text, validate=True))
        yield torch.load(buffer, map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(
            f"state_dict's entry 'epoch' ({text!r:.40}) is damaged; pass what "
            "SpliceOptimizer.state_dict() gave, or load only the weights with start='weights'."
        ) from error


def _plain(value: Any) -> Any:
    """A class becomes the pair of its name and its fields."""
    if dataclasses.is_dataclass(value):
        return type(value).__name__, _plain(vars(value))
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return value.cpu() if isinstance(value, torch.Tensor) else value


def _built(value: Any, device: torch.device) -> Any:
    if isinstance(value, tuple):
        return _KINDS[value[0]](**_built(value[1], device))
    if isinstance(value, dict):
        return {key: _built(each, device) for key, each in value.items()}
    if isinstance(value, list):
        return [_built(each, device) for each in value]
    return value.to(device) if isinstance(value, torch.Tensor) else value
