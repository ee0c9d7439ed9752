"""What `prune` returns."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Pruning:
    """The layers that `prune` has pruned or skipped, by their names in `model.named_modules()`.

    It prints as a table.

    Attributes:
        masks: For each pruned layer, a boolean tensor like its weight that is true where a weight
            was kept. Layers are in the order in which they were pruned.
        errors: For each pruned layer, the squared change of its outputs on the calibration inputs,
            divided by the squared outputs. The bias is in neither.
        skipped: For each layer that was left as it is, the reason.
    """

    masks: dict[str, Tensor] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        rows = [("layer", "kept", "of", "error")]
        for name, mask in self.masks.items():
            counts = f"{int(mask.count_nonzero()):,}", f"{mask.numel():,}"
            rows.append((name or "(model)", *counts, f"{self.errors[name]:.3g}"))
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, others)]) for name, *cells in rows
        ]
        lines += [f"skipped {name or '(model)'}: {why}" for name, why in self.skipped.items()]
        return "\n".join(lines)
