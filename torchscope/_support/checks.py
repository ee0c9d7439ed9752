"""Turn what users pass into tensors and plain numbers, or say what is wrong with it.

`name` is always the argument's name, for the error message.
"""

from __future__ import annotations

import math
import numbers
import operator
import warnings
from collections.abc import Collection
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from . import frames
from .devices import widest_dtype


def count(name: str, value: Any, least: int = 0, hint: str = "") -> int:
    """`value` as a Python int of at least `least`. `hint` is appended to the error message.

    NumPy integers are converted, so that they never reach a checkpoint.
    """
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < least:
        raise ValueError(f"{name}={value!r} must be an integer of at least {least}{hint}.")
    return number


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} must be True or False.")
    return bool(value)


def non_negative(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name}={value!r} must be a finite number of at least 0.")
    return float(value)


def seconds(name: str, value: Any) -> float:
    """A time limit, which is infinite for None."""
    return math.inf if value in (None, math.inf) else non_negative(name, value)


def choice(name: str, value: Any, allowed: Collection[str], other: str = "") -> str:
    """`value` if it is in `allowed`. `other` adds further accepted forms to the error message."""
    if not isinstance(value, str) or value not in allowed:
        known = ", ".join(map(repr, allowed))
        raise ValueError(f"{name}={value!r} is unknown; use one of {known}{other}.")
    return str(value)


def as_tensor(name: str, data: Any, device: torch.device) -> Tensor:
    """A real tensor on `device` that shares memory with `data` wherever that is possible."""
    require_unmasked(name, data)
    if isinstance(data, torch.masked.MaskedTensor):
        data = data.get_data()
    if not isinstance(data, Tensor):
        array = as_array(name, data)
        with warnings.catch_warnings():
            # Read-only arrays and memory maps are safe: nothing here writes to the data.
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            data = torch.from_numpy(array)
    if data.is_complex():
        raise TypeError(f"{name} has dtype {data.dtype}; pass real numbers.")
    dtype = widest_dtype(device) if data.dtype == torch.float64 else data.dtype
    return data.detach().to(device=device, dtype=dtype)


def require_unmasked(name: str, data: Any) -> None:
    """Raise if `data` has masked entries. Conversion would drop the mask and fit their values."""
    if isinstance(data, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in data):
        data = np.ma.stack(data)
    if isinstance(data, torch.masked.MaskedTensor):
        mask: Any = ~data.get_mask().to_dense().cpu().numpy()
    elif isinstance(data, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(data)
        if mask.dtype.names:
            mask = np.stack([mask[field] for field in mask.dtype.names], -1)
    else:
        return
    if len(masked := np.argwhere(mask)):
        raise ValueError(
            f"{name}{masked[0].tolist()} is masked ({len(masked)} of its entries are); drop those "
            "rows, or impute the values."
        )


def as_array(name: str, data: Any) -> np.ndarray:
    """`data` as a numeric array whose dtype, byte order and strides torch accepts."""
    if frames.column_names(data) is not None:
        data = frames.as_array(name, data)
    try:
        if isinstance(data, list | tuple) and data and isinstance(data[0], Tensor):
            data = [part.tolist() for part in data]
        array = np.asarray(data)
        kind, width = array.dtype.kind, array.dtype.itemsize
        if kind in "OUSV" or (kind == "u" and width > 1) or (kind == "f" and width > 8):
            whole = kind == "u" and array.max(initial=0) <= np.iinfo(np.int64).max
            array = array.astype(np.int64 if whole else np.float64)
        elif kind in "mM":
            raise TypeError(f"its dtype is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} (a {type(data).__name__}) is not a rectangular array of numbers: {error}. "
            "Encode text as numbers and fill or drop missing values."
        ) from error
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return array


def integers(name: str, data: Any) -> Tensor:
    """Non-negative labels or indices, copied into a LongTensor on the CPU."""
    if isinstance(data, set | frozenset | range):
        data = sorted(data)
    labels = as_tensor(name, data, torch.device("cpu"))
    if labels.numel() and (labels.is_floating_point() or labels.dtype == torch.bool):
        raise ValueError(
            f"{name} has dtype {labels.dtype} ({labels.flatten()[:4].tolist()}, ...) but must hold "
            "integers; for a mask, pass mask.flatten().nonzero()."
        )
    require(name, labels, labels >= 0, "use integers of at least 0")
    return labels.to(torch.long, memory_format=torch.contiguous_format, copy=True)


def require(name: str, data: Tensor, valid: Tensor, remedy: str) -> None:
    """Raise for the first entry of `data` that is not `valid`."""
    if not valid.all():
        where = (~valid).nonzero()[0].tolist()
        refuse_entry(name, where, data[tuple(where)].item(), remedy)


def refuse_entry(name: str, where: list[int], value: float, remedy: str) -> NoReturn:
    """Raise a ValueError that shows the bad `value` at index `where`, and the `remedy`."""
    shown = "NaN" if math.isnan(value) else value
    raise ValueError(f"{name}[{', '.join(map(str, where))}] is {shown}; {remedy}.")


FINITE_REMEDY = "every value must be finite, so drop or impute it"


def require_weights(weights: Tensor) -> None:
    valid = weights.isfinite() & (weights >= 0)
    require("sample_weight", weights, valid, "weights must be finite and at least 0")


def require_finite(name: str, data: Tensor) -> None:
    require(name, data, data.isfinite(), FINITE_REMEDY)
