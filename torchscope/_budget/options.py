"""Validation of a param group's options, and their plain, storable form."""

from __future__ import annotations

import difflib
import math
import numbers
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks

Group = dict[str, Any]
#: One side of `bounds`: none, one for all weights, or one for each.
Bound = float | Tensor | None

_OPTIONS = (
    "sparsity", "search", "max_swap", "start", "unit", "per", "keep", "bounds", "seed", "free",
)  # fmt: skip
#: Options that a group has only if the user gave them. That keeps the checkpoints and checksums
#: from before these options valid.
OPTIONAL = ("steps_per_epoch", "total", "weight_decay", "fused")
#: A param group that sets one of these asks for a budget of its own.
_BUDGET_OPTIONS = {"sparsity", "start", "unit", "per", "keep", "bounds", "total", "free"}


def check_sparsity(value: Any, name: str = "sparsity") -> int:
    hint = (
        ": it is a count of non-zero units, not a fraction (to zero 90% of p weights, pass "
        "round(0.1 * p))"
    )
    return checks.count(name, value, 0, hint)


def normalised(group: Group) -> Group:
    """A checked copy of `group` that holds only Python values and tensors on the CPU."""
    plain = {key: v.item() if isinstance(v, np.generic) else v for key, v in group.items()}
    _refuse_misspelt(plain)
    if plain["free"] not in (None, True, False):
        raise ValueError(f"free={plain['free']!r} must be True, False or None (biases are free).")
    if plain["sparsity"] is not None or not plain["free"]:
        plain["sparsity"] = _sparsity(plain["sparsity"])
    checks.choice("search", plain["search"], ("paper", "swap", "thorough"))
    plain["seed"] = checks.count("seed", plain["seed"])
    if plain["max_swap"] is not None:
        plain["max_swap"] = checks.count("max_swap", plain["max_swap"], 1, ", or None")
    plain["start"] = _name_or_integers("start", plain["start"], ("zero", "weights"), "unit indices")
    plain["unit"] = _name_or_integers("unit", plain["unit"], ("entry", "column", "row"), "labels")
    per = "group" if plain["per"] is None else plain["per"]
    if isinstance(per, numbers.Real):
        plain["per"] = checks.count("per", per, 1, " (the M of N:M), 'group', 'row' or labels")
    else:
        plain["per"] = _name_or_integers("per", per, ("group", "row"), "an int or labels")
    if plain["keep"] is not None:
        plain["keep"] = checks.integers("keep", plain["keep"]).unique()
    plain["bounds"] = _bounds(plain["bounds"])
    if plain.get("steps_per_epoch") is not None:
        hint = ", such as len(loader), or None"
        plain["steps_per_epoch"] = checks.count(
            "steps_per_epoch", plain["steps_per_epoch"], 1, hint
        )
    if plain.get("weight_decay") is not None:
        plain["weight_decay"] = checks.non_negative("weight_decay", plain["weight_decay"])
    if plain.get("fused") is not None:
        plain["fused"] = checks.flag("fused", plain["fused"])
    if plain.get("total") is not None:
        plain["total"] = _total(plain["total"])
        if plain.get("steps_per_epoch") is not None:
            raise ValueError(
                f"total={plain['total']!r} does not work with steps_per_epoch; leave that out, and "
                "give each step all rows, for example with HeadLoss.from_loader."
            )
    return plain


def _total(value: Any) -> float:
    number = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if (
        isinstance(number, bool)
        or not isinstance(number, numbers.Real)
        or not math.isfinite(number)
    ):
        raise ValueError(
            f"total={value!r} must be a finite number, or None; for several sums, give each its "
            "own param group."
        )
    return float(number)


def _sparsity(value: Any) -> int | list[int]:
    if isinstance(value, Tensor | np.ndarray) and value.ndim:
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [check_sparsity(each, f"sparsity[{place}]") for place, each in enumerate(value)]
    return check_sparsity(value)


def _refuse_misspelt(group: Group) -> None:
    """Raise for a key that looks like a misspelt option, which would otherwise be ignored.

    Other unknown keys are allowed, since schedulers add their own, such as "weight_decay_scale".
    """
    for key in group.keys() - {*_OPTIONS, *OPTIONAL, "params", "param_names", "lr"}:
        if "weight_decay" in str(key):
            continue
        for option in difflib.get_close_matches(str(key), _OPTIONS + OPTIONAL, 1, 0.8):
            raise ValueError(f"the param group has the unknown option {key!r}; use {option!r}.")


def _name_or_integers(name: str, value: Any, names: tuple[str, ...], other: str) -> str | Tensor:
    """One of `names`, or a tensor of integers. `other` describes the latter in the error."""
    if value is None or isinstance(value, str):
        return checks.choice(name, value, names, f", or {other}")
    return checks.integers(name, value)


def _bounds(value: Any) -> tuple[Bound, Bound] | None:
    if value is None:
        return None
    try:
        low, high = map(_bound, value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"bounds={value!r:.200} must be a pair (low, high), each of which is None, a number, "
            "or numbers that broadcast to the weight."
        ) from error
    for name, side, sign in (("low", low, -1), ("high", high, 1)):
        if isinstance(side, float) and not sign * side >= 0:
            where = f"{name} is {side}"
        elif isinstance(side, Tensor) and len(wrong := (~(sign * side >= 0)).nonzero()):
            where = f"{name}{wrong[0].tolist()} is {side[tuple(wrong[0])].item()}"
        else:
            continue
        raise ValueError(
            f"bounds={value!r:.60} must admit zero, the value of unselected weights, "
            f"but {where}; use low <= 0 <= high, with infinity where a weight has no bound."
        )
    if isinstance(low, Tensor) or isinstance(high, Tensor):
        return low, high
    return None if low in (None, -math.inf) and high in (None, math.inf) else (low, high)


def _bound(side: Any) -> Bound:
    """One side of `bounds` as None, a float, or a new float64 tensor of several entries."""
    if side is None:
        return None
    if isinstance(side, Tensor):
        side = side.detach().cpu().double().numpy()
    array = np.array(side, dtype=np.float64, order="C")
    return array.item() if array.size == 1 else torch.from_numpy(array)


def brief_bounds(bounds: tuple[Bound, Bound]) -> str:
    """`bounds` for a message, with the shape of a tensor in place of its entries."""
    low, high = (
        f"<shape {tuple(side.shape)}>" if isinstance(side, Tensor) else side for side in bounds
    )
    return f"({low}, {high})"


def check_tensors(params: list[Tensor]) -> None:
    """Raise unless every tensor is dense, real, floating-point and not sharded."""
    for param in params:
        if hasattr(param, "device_mesh"):
            raise TypeError(
                "params holds a DTensor, as FSDP2's fully_shard and tensor parallelism make, but "
                "the search needs all weights on every rank; leave this layer unsharded "
                "(fully_shard's ignored_params), and pass process_group."
            )
        if param.is_complex():
            raise TypeError(
                f"params holds a complex tensor ({param.dtype}); for p complex weights pass a real "
                "(p, 2) tensor with unit='row', and use torch.view_as_complex on it in the closure."
            )
        if not param.is_floating_point() or param.layout != torch.strided:
            raise TypeError(
                f"params holds a {param.layout} tensor of dtype {param.dtype}; pass dense, real "
                "floating-point tensors."
            )


def budgeted(group: Group) -> list[Tensor]:
    """The group's trainable tensors that its budget counts.

    Unless `free` says otherwise, biases are left out. If the group has a matrix, those are its
    vectors and scalars. If it has only vectors and a single scalar, it is that scalar.
    """
    params = group["params"]
    if group["free"] is not None:
        counted = [] if group["free"] else params
    elif any(param.ndim > 1 for param in params):
        counted = [param for param in params if param.ndim > 1]
    else:
        vectors = [param for param in params if param.numel() != 1]
        counted = vectors if len(params) - len(vectors) == 1 and vectors else params
    return [param for param in counted if param.requires_grad]


def holds_biases(group: Group, own_keys: set[str], groups: list[Group]) -> bool:
    """Is `group` the biases of the weights in the other `groups`, as when they are split for decay?

    `own_keys` are the keys that the user gave it, and none may ask for a budget. It must hold only
    vectors and scalars, each with one entry for each row of some weight. If it sets `weight_decay`,
    one for each column will do too, which covers the gains of a normalisation layer.
    """
    if own_keys & _BUDGET_OPTIONS or any(param.ndim > 1 for param in group["params"]):
        return False
    dimensions = 2 if "weight_decay" in own_keys else 1
    lengths: set[int] = set()
    for weight in (param for other in groups if other is not group for param in budgeted(other)):
        if weight.ndim > 1:
            lengths.update(weight.shape[:dimensions])
        elif weight.numel() > 1:
            lengths.add(1)
    return bool(lengths) and all(param.numel() in lengths for param in group["params"])


def weight_decays(groups: list[Group]) -> dict[Tensor, float]:
    """The `weight_decay` of each budgeted tensor for which it is not zero."""
    decayed = [group for group in groups if group.get("weight_decay")]
    return {param: group["weight_decay"] for group in decayed for param in budgeted(group)}


def given_options(group: Group) -> list[tuple[str, Any]]:
    """The keys and values of the `OPTIONAL` options that are in force."""
    given = [(key, group[key]) for key in OPTIONAL if group.get(key) is not None]
    return [option for option in given if option != ("weight_decay", 0)]


def trainable(groups: list[Group]) -> list[Tensor]:
    return [param for group in groups for param in group["params"] if param.requires_grad]


def shared_option(groups: list[Group], key: str) -> Any:
    """The value of an option that applies to the whole search. Raises if groups disagree."""
    values = {group.get(key) for group in [g for g in groups if budgeted(g)] or groups}
    if len(values) > 1:
        raise ValueError(f"the param groups disagree on {key}: {values}; give them the same one.")
    return values.pop()


def digest(groups: list[Group], without: str = "") -> int:
    """A checksum of the options and shapes in normalised `groups`, except the option `without`.

    It is stored in checkpoints, so it must be the same in every process and release.
    """
    checksum = 0
    for group in groups:
        shapes = [(tuple(param.shape), param.requires_grad) for param in group["params"]]
        given = given_options(group)
        for value in (shapes, *(group[key] for key in _OPTIONS if key != without), *given):
            if isinstance(value, Tensor):
                checksum = zlib.crc32(value.numpy().tobytes(), checksum)
                value = tuple(value.shape)
            elif isinstance(value, tuple):
                value = tuple(map(_summary, value))
            checksum = zlib.crc32(repr(value).encode(), checksum)
    return checksum


def _summary(value: Any) -> Any:
    """`value`, or for a tensor, whose repr leaves entries out, its shape and a checksum."""
    if isinstance(value, Tensor):
        return tuple(value.shape), zlib.crc32(value.numpy().tobytes())
    return value
