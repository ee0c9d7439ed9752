"""The part of an autograd graph between a loss and the heads that it was computed from."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

# The key of a node's calls in its metadata.
_KEY = "torchscope"
_MATRIX_PRODUCTS = {"AddmmBackward0", "MmBackward0", "ConvolutionBackward0"}


class Observer(Protocol):
    def backpropagating(self, graph: Graph, inputs: Any) -> contextlib.AbstractContextManager[None]:
        """A context around the backward pass through `graph`, whose argument `inputs` is given."""


@dataclass
class Call:
    """One call of a head."""

    observer: weakref.ref[Observer]
    #: (..., p) and (..., k). The outputs include the bias, and are detached.
    features: Tensor
    outputs: Tensor
    #: Is the weight stored as (p, k)?
    transposed: bool = False


def marked(outputs: Tensor, call: Call) -> Tensor:
    """A copy of `outputs` whose node in the graph holds `call`. It may be changed in place."""
    node: Any = outputs.grad_fn
    if _KEY not in node.metadata:
        outputs = outputs.clone()
        node = outputs.grad_fn
    node.metadata.setdefault(_KEY, []).append(call)
    return outputs


class Graph:
    """What `root` was computed from. The walk stops at the outputs of heads."""

    def __init__(self, root: Tensor) -> None:
        self.root = root
        #: The nodes that hold calls, and all others.
        self._heads: list[Any] = []
        self._nodes: dict[Any, None] = {}
        waiting: list[Any] = [root.grad_fn]
        while waiting:
            node = waiting.pop()
            if node is None or node in self._nodes or node in self._heads:
                continue
            if _KEY in node.metadata:
                self._heads.append(node)
            else:
                self._nodes[node] = None
                waiting += [earlier for earlier, _ in reversed(node.next_functions)]

    def observers(self) -> list[Observer]:
        found = (call.observer() for node in self._heads for call in node.metadata[_KEY])
        return [observer for observer in dict.fromkeys(found) if observer is not None]

    def calls(self, observer: Observer) -> list[tuple[GradientEdge, Call]]:
        """The calls that `observer` noted, each with the place of its outputs in the graph."""
        return [
            (GradientEdge(node, 0), call)
            for node in self._heads
            for call in node.metadata[_KEY]
            if call.observer() is observer
        ]

    def release(self) -> None:
        """Free the features. A loss that is kept for a log would otherwise keep them alive."""
        for node in self._heads:
            node.metadata[_KEY].clear()

    def uses(self, param: Tensor) -> bool:
        """Does the root depend on `param` in some other way than through a head's outputs?"""
        return any(_leaf(node) is param for node in self._nodes)

    def takes_absolute_value_of(self, param: Tensor) -> bool:
        absolutes = (node for node in self._nodes if node.name() == "AbsBackward0")
        return any(_leaf(node.next_functions[0][0]) is param for node in absolutes)

    def has_later_layer(self) -> bool:
        """Do a head's outputs go on into another trainable linear layer or convolution?"""
        for node in self._nodes:
            if node.name() in _MATRIX_PRODUCTS:
                first = node.name() == "AddmmBackward0"
                inputs, weight = (earlier for earlier, _ in node.next_functions[first:][:2])
                if weight is not None and weight.name() == "TBackward0":
                    weight = weight.next_functions[0][0]
                if _leaf(weight) is not None and self._reaches_head(inputs):
                    return True
        return False

    def _reaches_head(self, start: Any) -> bool:
        waiting, seen = [start], set()
        while waiting and (node := waiting.pop()) not in self._heads:
            if node is not None and node not in seen:
                seen.add(node)
                waiting += [earlier for earlier, _ in node.next_functions]
        return node in self._heads

    def factors(self) -> list[Tensor | float]:
        """The sizes of the constants that the root was last multiplied by, the latest first.

        One that the user gave as a tensor stays one, since reading it from a device is a wait.
        """
        node: Any = self.root.grad_fn
        factors: list[Tensor | float] = []
        while (name := node.name()[:-1]) in ("MulBackward", "DivBackward"):
            first, second = ([earlier for earlier, _ in node.next_functions] + [None])[:2]
            if first is None and name == "MulBackward":
                factor, node = node._saved_self, second
            elif second is None:
                factor, node = node._saved_other, first
            else:
                break
            # torch wraps a Python number in a wide tensor on the CPU. Zero scales nothing.
            if isinstance(factor, Tensor) and (not factor.is_cpu or factor.itemsize < 8):
                factor = torch.where(factor == 0, 1.0, factor.abs()).reshape(())
            else:
                factor = abs(float(factor)) or 1.0
            factors.append(factor if name == "MulBackward" else 1 / factor)
        return factors

    @contextlib.contextmanager
    def cut_at_heads(self) -> Iterator[None]:
        """In this block, no gradient flows from a head's outputs to its parameters."""
        with contextlib.ExitStack() as stack:
            for node in self._heads:
                stack.enter_context(node.register_hook(lambda *_: (None,)))
            yield


def _leaf(node: Any) -> Tensor | None:
    return getattr(node, "variable", None)


def derivative(values: list[Tensor], inputs: list[Any], directions: list[Tensor]) -> list[Tensor]:
    """The derivative of the gradients `values` along `directions`, with its own graph if gradients
    are enabled. It is zero where they do not depend on `inputs`."""
    pairs = [pair for pair in zip(values, directions, strict=True) if pair[0].requires_grad]
    found: Any = [None] * len(values)
    if pairs:
        outputs, seeds = zip(*pairs, strict=True)
        found = torch.autograd.grad(
            outputs, inputs, seeds, True, torch.is_grad_enabled(), allow_unused=True
        )
    return [
        torch.zeros_like(value) if each is None else each
        for value, each in zip(values, found, strict=True)
    ]
