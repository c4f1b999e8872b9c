"""A fit's description as JSON and plain arrays. Decoding builds listed classes only, and runs no code."""

from dataclasses import fields, is_dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.kernels.records import Priors
from pymc_staq.problem.preparation import Problem
from pymc_staq.terms import columns
from pymc_staq.terms.base import Factor, Numeric, Part
from pymc_staq.terms.design import TERM_CLASSES, Design
from pymc_staq.terms.expression import Expression

# These classes' names and fields are part of the file format.
_CLASSES = MappingProxyType(
    {kind.__name__: kind for kind in (Problem, Priors, Design, Expression, Numeric, Factor, Part, *TERM_CLASSES)}
)
Arrays = dict[str, np.ndarray]


def _cell(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    return None if value is None else columns.as_level(value)


def _encode_column(column: pd.Series | pd.Index) -> dict[str, Any]:
    column = pd.Series(column.array, name=column.name)
    described: dict[str, Any] = {"name": _cell(column.name)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = _encode_column(column.cat.categories)
        return described | {
            "kind": "category",
            "values": column.cat.codes.to_numpy(),
            "categories": categories,
        }
    if columns.is_date(column) or column.dtype.kind == "m":
        zone = getattr(column.dt, "tz", None)
        naive = (column if zone is None else column.dt.tz_convert(None)).to_numpy()
        described |= {"kind": "time", "dtype": str(naive.dtype), "zone": None if zone is None else str(zone)}
        return described | {"values": naive.view(np.int64)}
    if isinstance(column.dtype, pd.PeriodDtype):
        return described | {"kind": "period", "dtype": str(column.dtype), "values": column.array.asi8}
    if column.dtype.kind in "biuf":
        return described | {"kind": "number", "values": column.to_numpy()}
    codes, distinct = pd.factorize(column)
    return described | {"kind": "label", "values": codes, "labels": tuple(_cell(value) for value in distinct)}


def _decode_column(described: dict[str, Any]) -> pd.Index:
    kind, values = described["kind"], described["values"]
    if kind == "category":
        values = pd.Categorical.from_codes(values, _decode_column(described["categories"]))
    elif kind == "time" and np.dtype(described["dtype"]).kind in "mM":
        values = pd.Index(values.view(described["dtype"]))
        if described["zone"] is not None:
            values = values.tz_localize("UTC").tz_convert(described["zone"])
    elif kind == "period":
        values = pd.arrays.PeriodArray(values, dtype=pd.PeriodDtype(described["dtype"]))
    elif kind == "label":
        values = np.array([*described["labels"], None], dtype=object)[values].tolist()
    elif kind != "number":
        raise ValueError(f"unknown kind of column {kind!r}")
    return pd.Index(values, name=described["name"])


def encode(value: Any, arrays: Arrays) -> Any:
    """Turn `value` into JSON's types, moving its arrays into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := f"a{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, pd.DataFrame):
        index = [_encode_column(value.index.get_level_values(i)) for i in range(value.index.nlevels)]
        return {"table": encode([index, [_encode_column(column) for _, column in value.items()]], arrays)}
    if isinstance(value, Priors) or is_dataclass(value):
        names = value._fields if isinstance(value, Priors) else [field.name for field in fields(value)]
        return {
            "class": type(value).__name__,
            "fields": {name: encode(getattr(value, name), arrays) for name in names},
        }
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, arrays: Arrays) -> Any:
    match value:
        case {"array": name}:
            return arrays[name]
        case {"table": table}:
            levels, data = ([_decode_column(column) for column in part] for part in decode(table, arrays))
            index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
            return pd.DataFrame({column.name: column.array for column in data}, index=index)
        case {"class": kind, "fields": own}:
            return _CLASSES[kind](**{name: decode(item, arrays) for name, item in own.items()})
        case {"dict": items}:
            return {key: decode(item, arrays) for key, item in items.items()}
        case list():
            return tuple(decode(item, arrays) for item in value)
    return value
