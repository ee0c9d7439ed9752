"""The order in which layers are pruned, and the Gram matrix of each when its turn has come."""

from __future__ import annotations

import weakref
from collections import Counter

from .batches import Call
from .gram import Gram
from .layers import Layer
from .passes import Abandoned, ModelRunner, SuspendedPass
from .products import Product

# Each suspended pass holds a thread and its activations. Further batches are run from the model's
# start for every layer, which gives the same result in more time.
MAX_SUSPENDED = 256


class Calibration:
    """Must be closed. Creating it runs every batch once, so a bad one fails before any pruning."""

    def __init__(self, runner: ModelRunner, calls: list[Call]) -> None:
        self._runner, self._calls = runner, calls
        #: For each batch, how often it uses each layer, in the order of first use.
        self._uses = [self._count_uses(call) for call in calls]
        #: The layers that some batch uses.
        self.order = _merged_order(self._uses)
        self._unpruned = frozenset(self.order)
        #: Layers that some batch uses twice. A waiting pass knows only the first of their inputs.
        self._repeated = {layer for uses in self._uses for layer in uses if uses[layer] > 1}
        self._passes = [SuspendedPass(runner, call) for call in calls[:MAX_SUSPENDED]]
        #: The last Gram matrix, and the inputs that it is the sum of, if all came from the passes.
        self._last: tuple[Gram, dict[int, _Input]] | None = None

    def gram(self, layer: Layer) -> Gram:
        """Of the layer's inputs under the present weights. Ask for the layers in their `order`."""
        waiting = {} if layer in self._repeated else self._advance_to(layer)
        missing = [i for i, uses in enumerate(self._uses) if layer in uses and i not in waiting]
        self._unpruned -= {layer}
        inputs = {index: _Input(product) for index, product in waiting.items()}
        if self._last is not None and not missing and inputs == self._last[1]:
            # As for the queries, keys and values of attention.
            return self._last[0]
        self._last = None
        gram = Gram(layer)
        for index, product in waiting.items():
            gram.add(product, self._calls[index].masks)
        for index in missing:
            self._run_again(self._calls[index], layer, gram)
        if inputs and not missing:
            self._last = gram, inputs
        return gram

    def _advance_to(self, layer: Layer) -> dict[int, Product]:
        """Run each pass to its next unpruned layer. Returns, by batch, the products of `layer`."""
        products = (suspended.advance(self._unpruned) for suspended in self._passes)
        return {
            i: product for i, product in enumerate(products) if product and product.layer is layer
        }

    def close(self) -> None:
        # In reverse, so that any context managers that the passes are inside unwind as if nested.
        for suspended in reversed(self._passes):
            suspended.close()

    def _count_uses(self, call: Call) -> Counter[Layer]:
        uses: Counter[Layer] = Counter()
        self._runner.run(call, lambda product: uses.update([product.layer]))
        return uses

    def _run_again(self, call: Call, layer: Layer, gram: Gram) -> None:
        """Run `call` from the model's start, and add all its inputs of `layer` to `gram`."""

        def add(product: Product) -> None:
            if product.layer is layer:
                gram.add(product, call.masks)
                if layer not in self._repeated:
                    raise Abandoned

        self._runner.run(call, add)


class _Input:
    """Stands for the input of a product without keeping it alive. Two are equal if they are the
    same tensor, unchanged in between, and cut into the same rows."""

    def __init__(self, product: Product) -> None:
        tensor, layer = product.input, product.layer
        self._tensor = weakref.ref(tensor)
        # A tensor that was made in inference mode does not count its changes.
        version = object() if tensor.is_inference() else tensor._version
        self._form = version, product.window, layer.groups, layer.weight.dtype

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Input)
            and self._tensor() is other._tensor()
            and self._form == other._form
        )


def _merged_order(uses: list[Counter[Layer]]) -> list[Layer]:
    """One order for batches that may take different branches, as in a mixture of experts.

    A layer that no earlier batch has used goes just before the next one that some batch has.
    """
    order: list[Layer] = []
    for sequence in dict.fromkeys(map(tuple, uses)):
        place = len(order)
        for layer in reversed(sequence):
            if layer in order:
                place = order.index(layer)
            else:
                order.insert(place, layer)
    return order
