"""Differentiating a batch's loss in the head's outputs, while its graph is whole."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .errors import refuse, require_batch_fits
from .families import Form, directions
from .graph import Graph, Observer, derivative
from .readings import Reading, penalty_of


class Derivatives:
    """The gradient of a graph's root in the calls that `observer` noted, and in a penalty.

    `layer` is the weight and perhaps its bias. If the graph `uses` either, this must be used inside
    `graph.cut_at_heads()`.
    """

    def __init__(self, graph: Graph, observer: Observer, layer: list[Tensor]) -> None:
        self.graph, self.layer = graph, layer
        self._edges, self.calls = map(list, zip(*graph.calls(observer), strict=True))
        if len({(call.features.shape[-1], call.transposed) for call in self.calls}) > 1:
            refuse("the weight is used in two different shapes")
        outputs = self.calls[0].outputs.shape[-1]
        rows = sum(call.outputs.numel() for call in self.calls) // outputs
        require_batch_fits(rows, outputs, layer[0].device)
        used = [param for param in layer if graph.uses(param)]
        found = torch.autograd.grad(
            graph.root, [*self._edges, *used], create_graph=True, allow_unused=True
        )
        self._gradients = [
            torch.zeros_like(call.outputs) if gradient is None else gradient
            for call, gradient in zip(self.calls, found, strict=False)
        ]
        pairs = zip(used, found[len(self.calls) :], strict=True)
        #: Each parameter's gradient by all ways but the head's outputs.
        self.direct = {param: gradient for param, gradient in pairs if gradient is not None}
        self.dtype = torch.promote_types(layer[0].dtype, torch.float32)
        #: The (n, k) outputs of all calls, and the gradient in them.
        self.outputs = self._joined([call.outputs for call in self.calls])
        self.gradient = self._joined(self._gradients).detach()

    @property
    def eps(self) -> float:
        """The precision in which the loss was computed."""
        return max(torch.finfo(it.dtype).eps for it in (self.graph.root, *self._gradients))

    def reading(self, form: Form) -> Reading:
        with torch.no_grad():
            products = [self.product(it) for it in directions(form, self.outputs)]
            direct, factors = self.direct.get(self.layer[0]), self.graph.factors()
            return Reading(
                _rows([call.features.detach() for call in self.calls]),
                self.calls[0].transposed,
                self.outputs,
                self.gradient,
                products[0][None] if len(products) == 1 else torch.stack(products),
                self.graph.root.detach().reshape(()).to(self.dtype),
                None if direct is None else penalty_of(direct, self.layer[0]),
                factors[:-1] if form.divides_by_weights else factors,
            )

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return _rows(parts).to(self.dtype)

    def _split(self, matrix: Tensor) -> list[Tensor]:
        """The inverse of `_joined`."""
        if len(self._gradients) == 1:
            return [matrix.view_as(self._gradients[0]).to(self._gradients[0].dtype)]
        parts = matrix.split([it.numel() // matrix.shape[1] for it in self._gradients])
        return [a.view_as(b).to(b.dtype) for a, b in zip(parts, self._gradients, strict=True)]

    def product(self, direction: Tensor) -> Tensor:
        """The Hessian times an (n, k) direction."""
        try:
            return self._joined(derivative(self._gradients, self._edges, self._split(direction)))
        except RuntimeError as error:
            refuse(f"the loss has no second derivative ({error})")

    def repeated(self, direction: Tensor) -> Iterator[Tensor]:
        """The gradient's first, second and further derivatives along an (n, k) direction."""
        parts = self._gradients
        while True:
            parts = derivative(parts, self._edges, self._split(direction))
            yield self._joined(parts)


def _rows(parts: list[Tensor]) -> Tensor:
    """The rows of all `parts`, each of shape (..., m), as one matrix."""
    parts = [part if part.ndim == 2 else part.reshape(-1, part.shape[-1]) for part in parts]
    return parts[0] if len(parts) == 1 else torch.cat(parts)
