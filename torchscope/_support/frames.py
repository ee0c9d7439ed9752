"""Data with named columns: pandas, polars and pyarrow tables, and NumPy's structured arrays.

None of these libraries is imported. Each would convert a whole table by rules of its own (polars
turns dates into numbers), so tables are read a column at a time, and an error can name the column.
"""

from __future__ import annotations

from typing import Any

import numpy as np

_NUMERIC_KINDS = "biuf"


def column_names(data: Any) -> list[str] | None:
    """The names of a table's columns, or None if `data` is not a table."""
    if isinstance(data, np.ndarray):
        names = data.dtype.names
    elif hasattr(data, "shape") and len(data.shape) == 2:
        # In pyarrow, `columns` holds the data and `column_names` the names.
        names = (
            data.column_names if hasattr(data, "column_names") else getattr(data, "columns", None)
        )
    else:
        names = None
    return None if names is None else [str(name) for name in names]


def column(table: Any, index: int) -> np.ndarray:
    """Column number `index` of any supported table, as an array."""
    if isinstance(table, np.ndarray):
        return np.asarray(table[(table.dtype.names or ())[index]])
    if hasattr(table, "iloc"):
        return np.asarray(table.iloc[:, index])
    if hasattr(table, "column_names"):
        return np.asarray(table[table.column_names[index]])
    return np.asarray(table[:, index])


def as_array(name: str, table: Any) -> np.ndarray:
    """The table as a numeric array. Raises, naming the column, if an entry is not finite."""
    names = column_names(table) or []
    if not names or _plainly_numeric(table):
        array = np.asarray(table)
    else:
        array = np.stack([_numbers(name, table, *entry) for entry in enumerate(names)]).T
    with np.errstate(all="ignore"):
        suspect = array.dtype.kind == "f" and not np.isfinite(array.sum())
    if suspect and len(bad := np.argwhere(~np.isfinite(array))):
        row, index = bad[0]
        shown = "NaN" if np.isnan(array[row, index]) else array[row, index]
        raise ValueError(
            f"{name}[{row}, {index}] is {shown}, in column {names[index]!r}; every value must be "
            "finite, so drop or impute it."
        )
    return array


def require_numeric(name: str, data: Any) -> None:
    """Raise if `data` is a table with a column that cannot be converted to numbers."""
    if not _plainly_numeric(data):
        for index, label in enumerate(column_names(data) or []):
            _numbers(name, data, index, label)


def _plainly_numeric(table: Any) -> bool:
    """Is this a pandas frame whose dtypes let it be converted whole, often without a copy?"""
    if not hasattr(table, "iloc") or table.ndim != 2:
        return False
    kinds = {dtype.kind if isinstance(dtype, np.dtype) else "O" for dtype in table.dtypes}
    return kinds <= set("iuf") or kinds == {"b"}


def _numbers(name: str, table: Any, index: int, label: str) -> np.ndarray:
    values = column(table, index)
    if values.ndim == 1 and values.dtype.kind in _NUMERIC_KINDS:
        return values
    try:
        if values.ndim != 1 or values.dtype.kind not in "OUST":
            raise TypeError(f"it holds {values.dtype} of shape {values.shape}")
        return values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"column {label!r} of {name} does not hold one number a row: {error}. Encode text and "
            "dates as numbers and fill or drop missing values, or drop the column."
        ) from error
