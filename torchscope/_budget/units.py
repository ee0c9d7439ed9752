"""What the options `unit`, `per`, `keep` and `start` mean for the tensors of one group."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .options import Group


@dataclass(frozen=True)
class GroupUnits:
    """Units and pools are numbered from 0 within the group."""

    #: For each entry of the group's budgeted tensors, its unit.
    unit_of: Tensor
    #: For each unit, the index that users know it by, in rising order.
    names: Tensor
    pool_of: Tensor
    pool_sizes: Tensor
    kept: Tensor
    #: The units of an explicit `start`.
    start: Tensor | None

    def require_room(self, name: str, group: Group) -> None:
        """Refuse a `keep` or `start` that exceeds the group's sparsity."""
        units = self.kept
        if name == "start" and self.start is not None:
            units = torch.cat([units, self.start]).unique()
        if len(units) and self.pool_of[units].bincount().max() > group["sparsity"]:
            raise ValueError(
                f"{name}={_brief(group[name])} puts more units in one budget than sparsity="
                f"{group['sparsity']} allows (kept units count); list fewer or raise sparsity."
            )


def group_units(group: Group, params: list[Tensor]) -> GroupUnits:
    unit_of, names = _number(params, "unit", group["unit"])
    if isinstance(group["per"], str) and group["per"] == "group":
        pool_of = torch.zeros_like(names)
    else:
        pool_of_entry, _ = _number(params, "per", group["per"])
        pool_of = torch.zeros_like(names).scatter_(0, unit_of, pool_of_entry)
        if not torch.equal(pool_of[unit_of], pool_of_entry):
            raise ValueError(
                f"unit={_brief(group['unit'])} cuts across per={_brief(group['per'])}: a unit is "
                "selected whole, so it must lie within one budget. Use smaller units or "
                "per='group'."
            )
    kept = _find("keep", group["keep"], names)
    start = None if isinstance(group["start"], str) else _find("start", group["start"], names)
    return GroupUnits(unit_of, names, pool_of, pool_of.bincount(), kept, start)


def _number(params: list[Tensor], name: str, rule: str | int | Tensor) -> tuple[Tensor, Tensor]:
    """Number the entries by `rule`. Returns each entry's number, and each number's label."""
    device = params[0].device
    if isinstance(rule, Tensor):
        # Labels are shared by the tensors, so that one unit can tie entries of several.
        labels = torch.cat([_broadcast(name, rule.to(device), param) for param in params])
        names, numbers = labels.unique(return_inverse=True)
        return numbers, names
    parts, total = [], 0
    for param in params:
        numbers, used = _number_tensor(param, name, rule)
        parts.append(numbers + total if total else numbers)
        total += used
    return torch.cat(parts), torch.arange(total, device=device)


def _number_tensor(param: Tensor, name: str, rule: str | int) -> tuple[Tensor, int]:
    size = param.numel()
    entries = torch.arange(size, device=param.device)
    # As in nn.Linear and nn.Conv: outputs first, then inputs. A vector is one row.
    rows, columns = param.shape[:2] if param.ndim > 1 else (1, size)
    if rule == "entry" or not size:
        return entries, size
    if rule == "column":
        return entries // (size // (rows * columns)) % columns, columns
    run = size // rows if rule == "row" else int(rule)
    if (size // rows) % run:
        raise ValueError(
            f"{name}={rule} does not divide the rows of {size // rows} entries in a weight of "
            f"shape {tuple(param.shape)}; choose a divisor, or pass labels."
        )
    return entries // run, size // run


def _broadcast(name: str, labels: Tensor, param: Tensor) -> Tensor:
    try:
        return labels.expand(param.shape).reshape(-1)
    except RuntimeError as error:
        raise ValueError(
            f"{name} has shape {tuple(labels.shape)}, which does not broadcast to the weight's "
            f"{tuple(param.shape)}; give one label for each column or entry."
        ) from error


def _find(name: str, wanted: Tensor | None, names: Tensor) -> Tensor:
    if wanted is None:
        return names[:0]
    wanted = wanted.to(names.device).unique()
    units = torch.searchsorted(names, wanted).clamp_max(len(names) - 1)
    unknown = wanted[names[units] != wanted]
    if len(unknown):
        raise ValueError(
            f"{name} names unit {int(unknown[0])}, which does not exist; use the group's "
            f"{len(names)} units, {int(names[0])} to {int(names[-1])}."
        )
    return units


def _brief(option: object) -> str:
    if not isinstance(option, Tensor):
        return repr(option)
    shown = ", ".join(map(str, option.flatten()[:8].tolist()))
    return f"[{shown}{', ...' if option.numel() > 8 else ''}]"
