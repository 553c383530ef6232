"""Saved models: plain state, a format version, and files that are replaced atomically.

The state names no private class. Records carry the tags of ``_RECORDS`` and their field names,
so renaming a field, or changing its meaning, needs a new format and a migration.
"""

import os
import pickle
import secrets
import shutil
from dataclasses import fields
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from darts.utils.serialization.base import UnpicklingError, restricted_pickle_load

from darts_cnc._estimator.fitting import Settings
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._linear.var import Var
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import Covariates, Encoding
from darts_cnc._panel.history import Tail
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.layout import Layout, Member
from darts_cnc._panel.panel import Panel
from darts_cnc._pipeline.training import Fitted
from darts_cnc._stages.batched import LinearClusters
from darts_cnc._stages.blocks import Frame
from darts_cnc._stages.delegated import DelegatedClusters
from darts_cnc._stages.protocol import Clusters, LocalFit
from darts_cnc._stages.traits import Traits

FORMAT = 1

_RECORDS: dict[str, Any] = {
    "clock": Clock,
    "clusters": Clusters,
    "covariates": Covariates,
    "delegated_clusters": DelegatedClusters,
    "encoding": Encoding,
    "fitted": Fitted,
    "frame": Frame,
    "identity": Identity,
    "layout": Layout,
    "linear_clusters": LinearClusters,
    "local_fit": LocalFit,
    "panel": Panel,
    "scalar": ScalarAR,
    "settings": Settings,
    "tail": Tail,
    "traits": Traits,
    "var": Var,
}
_TAGS = {record: tag for tag, record in _RECORDS.items()}
_ATOMS = {str, int, float, bool, type(None)}


class FormatError(ValueError):
    """The file is a saved model, of a format that this release does not know."""


def encode(value: Any) -> Any:
    """Built-in values only. Each tuple starts with a tag. What is not ours is left to pickle."""
    kind = type(value)
    if kind in _ATOMS:
        return value
    if kind is list:
        return [encode(item) for item in value]
    if kind is dict:
        return {key: encode(item) for key, item in value.items()}
    if kind is tuple:
        return "tuple", encode(list(value))
    if kind in _TAGS:
        return _TAGS[kind], {
            field.name: encode(getattr(value, field.name)) for field in fields(value)
        }
    if kind is Member:
        names = list(value.components.array)
        return (
            "member",
            names,
            encode(value.attrs),
            value.dtype.str,
            encode(value.index_name),
            value.unit,
        )
    if isinstance(value, np.ndarray):
        content = encode(value.ravel().tolist()) if value.dtype == object else value.tobytes()
        return "array", value.dtype.str, list(value.shape), content
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if kind is pd.DataFrame and all(t.kind in "biuf" or t in (object, "str") for t in value.dtypes):
        labels = [
            value.index.tolist(),
            value.index.name,
            value.columns.tolist(),
            value.columns.name,
        ]
        return (
            "table",
            encode(labels),
            list(map(str, value.dtypes)),
            encode(value.to_numpy(object).T.tolist()),
        )
    if kind is pd.offsets.CustomBusinessDay:
        return "workdays", value.n, value.calendar.weekmask.tolist(), list(map(str, value.holidays))
    if isinstance(value, pd.offsets.BaseOffset) and _is_named(value):
        return "frequency", value.freqstr
    return "object", value


def decode(value: Any) -> Any:
    kind = type(value)
    if kind is list:
        return [decode(item) for item in value]
    if kind is dict:
        return {key: decode(item) for key, item in value.items()}
    if kind is not tuple:
        return value
    match value:
        case "tuple", items:
            return tuple(decode(items))
        case "member", names, attrs, dtype, index_name, unit:
            return Member(pd.Index(names), decode(attrs), np.dtype(dtype), decode(index_name), unit)
        case "array", dtype, shape, content:
            if isinstance(content, list):
                return np.fromiter(decode(content), object).reshape(shape)
            return np.frombuffer(content, dtype).reshape(shape).copy()
        case "table", labels, dtypes, columns:
            index, index_name, names, columns_name = decode(labels)
            table = pd.DataFrame(
                {k: pd.Series(c, dtype=t) for k, (c, t) in enumerate(zip(decode(columns), dtypes))},
                index=pd.RangeIndex(len(index)),
            )
            table.index, table.columns = (
                pd.Index(index, name=index_name),
                pd.Index(names, name=columns_name),
            )
            return table
        case "workdays", n, weekmask, holidays:
            days = " ".join(np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])[weekmask])
            return pd.offsets.CustomBusinessDay(n, weekmask=days, holidays=holidays)
        case "frequency", name:
            return pd.tseries.frequencies.to_offset(name)
        case "object", item:
            return item
    tag, content = value
    return _RECORDS[tag](**decode(content))


def _is_named(offset: pd.offsets.BaseOffset) -> bool:
    try:
        return pd.tseries.frequencies.to_offset(offset.freqstr) == offset
    except ValueError:
        return False


def check_format(state: dict[str, Any]) -> None:
    if state.get("format") != FORMAT:
        raise FormatError(
            f"The model was saved in format {state.get('format')}, and this release of darts-cnc "
            f"reads up to format {FORMAT}. Upgrade darts-cnc to open it."
        )


def write(model: Any, path: str | os.PathLike | IO[bytes], options: dict[str, Any]) -> None:
    # Darts' unpickler refuses what protocol 5 makes of NumPy arrays.
    options = {"protocol": 4} | options
    if not isinstance(path, str | os.PathLike):
        if not hasattr(path, "write"):
            raise ValueError(f"`path` must be a path or a binary file, not {type(path).__name__}.")
        path.write(pickle.dumps(model, **options))
        return
    target = Path(os.path.realpath(path))
    if target.exists() and not (target.is_file() or target.is_dir()):  # A pipe or a device.
        target.write_bytes(pickle.dumps(model, **options))
        return
    temporary = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(temporary, "xb") as file:
            pickle.dump(model, file, **options)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike | IO[bytes], trusted: bool, expected: type) -> Any:
    if isinstance(path, str | os.PathLike):
        if not os.path.isfile(path):
            raise ValueError(f"The file {path} doesn't exist.")
        with open(path, "rb") as file:
            return read(file, trusted, expected)
    if not hasattr(path, "read"):
        raise ValueError(f"`path` must be a path or a binary file, not {type(path).__name__}.")
    name = getattr(path, "name", "The file")
    try:
        model = restricted_pickle_load(path, trusted=trusted)
    except (FormatError, ImportError, MemoryError, OSError):
        raise
    except UnpicklingError as error:
        raise UnpicklingError(
            f"{name} holds more than plain arrays and settings, such as a torch model, a function "
            "or a class of your own, or it is not a saved model. Only if you trust where it came "
            f"from, load it with `trusted=True`. Darts says: {error}"
        ) from error
    except Exception as error:
        raise ValueError(
            f"{name} is truncated, damaged or not a saved model ({type(error).__name__}: {error})."
        ) from error
    if not isinstance(model, expected):
        raise ValueError(f"{name} holds a {type(model).__name__}, not a {expected.__name__}.")
    return model
