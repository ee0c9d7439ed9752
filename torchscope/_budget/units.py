"""What the options `unit`, `per`, `keep` and `start` mean for the tensors of one group."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .options import Group


@dataclass(frozen=True)
class GroupUnits:
    """The units and pools of one param group, each numbered from 0 within it."""

    #: The user's label of each unit, in rising order. None if `unit` is not a tensor of labels.
    labels: Tensor | None
    #: The pool of each unit.
    pool_of: Tensor
    #: The number of units in each pool.
    pool_sizes: Tensor
    largest_pool: int
    #: Does each pool consist of consecutive units?
    in_runs: bool
    #: The units of `keep`.
    kept: Tensor
    #: The units of an explicit `start`.
    start: Tensor | None

    def quotas(self, group: Group) -> Tensor:
        """How many units each pool selects."""
        sparsity, most = group["sparsity"], self.largest_pool
        if not isinstance(sparsity, list):
            return self.pool_sizes.clamp_max(min(sparsity, most))
        if len(sparsity) != len(self.pool_sizes):
            raise ValueError(
                f"sparsity={_brief(torch.tensor(sparsity, device='cpu'))} lists {len(sparsity)} "
                f"counts, but per={_brief(group['per'])} makes {len(self.pool_sizes)} budget(s); "
                "give a count for each row, or for each label in rising order."
            )
        return self.pool_sizes.minimum(self.pool_sizes.new_tensor([min(s, most) for s in sparsity]))

    def require_room(self, name: str, group: Group) -> None:
        """Refuse a `keep` or `start` that exceeds the group's sparsity."""
        units = self.kept
        if name == "start" and self.start is not None:
            units = torch.cat([units, self.start]).unique()
        if not len(units):
            return
        quotas = self.quotas(group)
        if (self.pool_of[units].bincount(minlength=len(quotas)) > quotas).any():
            raise ValueError(
                f"{name}={_brief(group[name])} puts more units in one budget than sparsity="
                f"{group['sparsity']} allows (kept units count); list fewer or raise sparsity."
            )


def group_units(group: Group, params: list[Tensor]) -> tuple[Tensor, GroupUnits]:
    """The unit of each entry of the budgeted tensors `params`, and the units' description."""
    unit_of, count, labels = _number(params, "unit", group["unit"])
    single_entries = labels is None and count == len(unit_of)
    if isinstance(group["per"], str) and group["per"] == "group":
        pool_of, sizes = unit_of.new_zeros(1).expand(count), unit_of.new_full((1,), count)
        largest, in_runs = count, True
    elif single_entries and len(params) == 1 and not isinstance(group["per"], Tensor):
        # Rows or runs of single entries, which need no counting.
        pool_of, pools = _number_tensor(params[0], "per", group["per"])
        largest, in_runs = count // pools, True
        sizes = unit_of.new_full((pools,), largest)
    else:
        pool_of = pool_of_entry = _number(params, "per", group["per"])[0]
        if not single_entries:
            pool_of = unit_of.new_zeros(count).scatter_(0, unit_of, pool_of_entry)
            if not torch.equal(pool_of[unit_of], pool_of_entry):
                raise ValueError(
                    f"unit={_brief(group['unit'])} cuts across per={_brief(group['per'])}: a unit "
                    "is selected whole, so it must lie within one budget. Use smaller units or "
                    "per='group'."
                )
        sizes = pool_of.bincount()
        largest, in_runs = int(sizes.max()), bool((pool_of[1:] >= pool_of[:-1]).all())
    kept = unit_of.new_empty(0)
    if group["keep"] is not None:
        kept = _find("keep", group["keep"].to(kept.device), count, labels)
    start = None
    if not isinstance(group["start"], str):
        start = _find("start", group["start"].to(kept.device), count, labels)
    return unit_of, GroupUnits(labels, pool_of, sizes, largest, in_runs, kept, start)


def _number(
    params: list[Tensor], name: str, rule: str | int | Tensor
) -> tuple[Tensor, int, Tensor | None]:
    """Partition the entries of `params` by `rule`, the value of the option `name`.

    Returns the number of each entry's part, the count of parts, and the sorted labels if `rule` is
    a tensor of labels.
    """
    if isinstance(rule, Tensor):
        # All tensors use the same labels, so one unit can hold entries of several tensors.
        rule = rule.to(params[0].device)
        entries = torch.cat([broadcast(name, rule, param) for param in params])
        labels, numbers = entries.unique(return_inverse=True)
        return numbers, len(labels), labels
    parts, total = [], 0
    for param in params:
        numbers, used = _number_tensor(param, name, rule)
        parts.append(numbers + total if total else numbers)
        total += used
    return parts[0] if len(parts) == 1 else torch.cat(parts), total, None


def _number_tensor(param: Tensor, name: str, rule: str | int) -> tuple[Tensor, int]:
    """`_number` for one tensor and a rule that is a name or a length of consecutive entries."""
    size = param.numel()
    # As in nn.Linear and nn.Conv: outputs first, then inputs. A vector is one row.
    rows, columns = param.shape[:2] if param.ndim > 1 else (1, size)
    if rule == "entry" or not size:
        return torch.arange(size, device=param.device), size
    if rule == "column":
        entries = torch.arange(size, device=param.device)
        return entries // (size // (rows * columns)) % columns, columns
    run = size // rows if rule == "row" else int(rule)
    if (size // rows) % run:
        raise ValueError(
            f"{name}={rule} does not divide the rows of {size // rows} entries in a weight of "
            f"shape {tuple(param.shape)}; choose a divisor, or pass labels."
        )
    runs = torch.arange(size // run, device=param.device)
    return runs[:, None].expand(-1, run).reshape(-1), len(runs)


def broadcast(name: str, values: Tensor, param: Tensor) -> Tensor:
    """The `values` of the option `name`, as a flat vector with one for each entry of `param`."""
    try:
        return values.expand(param.shape).reshape(-1)
    except RuntimeError as error:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which does not broadcast to the weight's "
            f"{tuple(param.shape)}; give one value for each column or entry."
        ) from error


def _find(name: str, wanted: Tensor, count: int, labels: Tensor | None) -> Tensor:
    """The numbers of the units with the `wanted` labels. Raises for an unknown label."""
    wanted = wanted.unique()
    labels = torch.arange(count, device=wanted.device) if labels is None else labels
    units = torch.searchsorted(labels, wanted).clamp_max(count - 1)
    unknown = wanted[labels[units] != wanted]
    if len(unknown):
        raise ValueError(
            f"{name} names unit {int(unknown[0])}, which does not exist; use the group's "
            f"{count} units, {int(labels[0])} to {int(labels[-1])}."
        )
    return units


def _brief(option: object) -> str:
    if not isinstance(option, Tensor):
        return repr(option)
    shown = ", ".join(map(str, option.flatten()[:8].tolist()))
    return f"[{shown}{', ...' if option.numel() > 8 else ''}]"
