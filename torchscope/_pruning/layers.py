"""Which layers of a model can be pruned, and their weights as tables of rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


@dataclass(eq=False)
class Layer:
    """One weight, and the names of all modules that share it."""

    weight: nn.Parameter
    #: Is the weight stored as (inputs, outputs)?
    transposed: bool
    groups: int
    names: list[str] = field(default_factory=list)

    @property
    def by_outputs(self) -> Tensor:
        """A view of the weight as (outputs, inputs, *kernel)."""
        return self.weight.detach().T if self.transposed else self.weight.detach()

    @property
    def channels(self) -> int:
        """The length of the input axis."""
        return self.by_outputs.shape[1]

    def table(self) -> Tensor:
        """The weight as (groups, rows, p). Along a row, the input channel changes fastest."""
        weight = self.by_outputs
        return weight.movedim(1, -1).reshape(self.groups, len(weight) // self.groups, -1)

    def as_weight(self, table: Tensor) -> Tensor:
        """The inverse of `table`, for any tensor of that shape."""
        weight = table.reshape(self.by_outputs.movedim(1, -1).shape).movedim(-1, 1)
        return (weight.T if self.transposed else weight).contiguous()


def find_layers(model: nn.Module, wanted: Any) -> tuple[list[Layer], dict[str, str]]:
    """The layers to prune among the `wanted` ones, and the reason for each that is skipped."""
    chosen = _chosen_modules(model, wanted)
    holders = defaultdict(list)
    for name, module in model.named_modules():
        for parameter in module.parameters(recurse=False):
            holders[_memory(parameter)].append((name, module))
    layers: dict[Any, Layer] = {}
    skipped = {}
    for name, module in model.named_modules():
        if module not in chosen:
            continue
        if not _is_covered(module):
            if matrices := _matrices(module):
                kind = type(module).__name__
                skipped[name] = f"{kind} is not a kind that is covered ({', '.join(matrices)})"
            continue
        weight: Any = dict(module.named_parameters(recurse=False)).get("weight")
        reason = _unusable(weight) or _tie(module, holders[_memory(weight)], chosen)
        if reason:
            skipped[name] = reason
            continue
        layer = Layer(weight, _is_transposed(module), getattr(module, "groups", 1))
        layers.setdefault(_memory(weight), layer).names.append(name)
    return list(layers.values()), skipped


def _chosen_modules(model: nn.Module, wanted: Any) -> set[nn.Module]:
    """The modules that the argument `layers` lists, with all that they contain."""
    known = dict(model.named_modules(remove_duplicate=False))
    if wanted is None:
        return set(known.values())
    if isinstance(wanted, str | nn.Module) or not isinstance(wanted, Iterable):
        wanted = [wanted]
    members, chosen = set(known.values()), set[nn.Module]()
    for entry in wanted:
        module = known.get(entry) if isinstance(entry, str) else entry
        if not isinstance(module, nn.Module) or module not in members:
            shown = repr(entry) if isinstance(entry, str) else f"a {type(entry).__name__}"
            raise ValueError(
                f"layers holds {shown}, which is not a module of the model; list its modules, or "
                "their names in model.named_modules()."
            )
        chosen.update(module.modules())
    return chosen


def _is_transposed(module: nn.Module) -> bool:
    """True for the `Conv1D` of transformers, a linear layer with an (inputs, outputs) weight."""
    return any(kind.__name__ == "Conv1D" for kind in type(module).__mro__) and hasattr(module, "nf")


def _is_covered(module: nn.Module) -> bool:
    return isinstance(module, nn.Linear | nn.Conv1d | nn.Conv2d) or _is_transposed(module)


def _matrices(module: nn.Module) -> list[str]:
    """The module's own parameters that a user might have expected to be pruned."""
    if isinstance(module, nn.utils.parametrize.ParametrizationList):
        return []
    own = module.named_parameters(recurse=False)
    return [name for name, parameter in own if parameter.dim() > 1]


def _memory(parameter: Tensor) -> tuple[torch.device, int] | int:
    """What tied parameters have in common, even if they are different objects."""
    if type(parameter) is not nn.Parameter or parameter.layout != torch.strided:
        return id(parameter)
    return parameter.device, parameter.data_ptr()


def _unusable(weight: Tensor | None) -> str | None:
    if weight is None:
        return "its weight is computed, by a parametrization or torch.nn.utils.prune; remove that"
    if type(weight) is not nn.Parameter:
        return f"its weight is a {type(weight).__name__}, not a plain Parameter"
    if weight.is_meta or not weight.numel():
        return "its weight holds no data"
    if weight.dtype not in _DTYPES or weight.layout != torch.strided:
        return f"its weight is not dense and real ({weight.dtype}, {weight.layout})"
    return None


def _tie(
    module: nn.Module, holders: list[tuple[str, nn.Module]], chosen: set[nn.Module]
) -> str | None:
    """A reason to skip `module` if pruning it would change another that is not pruned with it."""
    for name, other in holders:
        if isinstance(other, nn.Embedding | nn.EmbeddingBag):
            return f"tied to the embedding {name}"
        if not _is_covered(other) or _arrangement(other) != _arrangement(module):
            return f"tied to {name or 'the model'}, which uses the weight in another way"
        if other not in chosen:
            return f"tied to {name}, which is not in layers"
    return None


def _arrangement(module: Any) -> tuple[Any, ...]:
    weight = module.weight
    return _is_transposed(module), getattr(module, "groups", 1), weight.shape, weight.stride()
