"""Categorical covariates: components whose numbers are codes, and no amounts."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from darts_cnc._panel.covariates import KINDS, Covariates

GivenCategorical: TypeAlias = str | Sequence[str] | None
# By kind of covariates, then by component: the codes, ascending.
Codes: TypeAlias = Mapping[str, Mapping[str, tuple[float, ...]]]
MOST_CODES = 200  # a limit on work


def read_categorical(past: GivenCategorical, future: GivenCategorical) -> Codes:
    """Read the two arguments, or raise an error. No code has been seen as yet."""
    found = {}
    for kind, given in zip(KINDS, (past, future)):
        names = [given] if isinstance(given, str) else [] if given is None else given
        if not isinstance(names, list | tuple) or not all(isinstance(one, str) for one in names):
            raise ValueError(
                f"`categorical_{kind}` must be a name or a list of names, not {given!r}."
            )
        if names:
            found[kind] = dict.fromkeys(names, ())
    return found


def check_names(kind: str, categorical: Sequence[str], names: Sequence[str]) -> None:
    if unknown := [name for name in categorical if name not in names]:
        there = f"the components are {list(names)}" if names else f"`fit` got no `{kind}`"
        raise ValueError(f"`categorical_{kind}` names {unknown}, but {there}.")


def seen_codes(known: Codes, covariates: Mapping[str, Covariates], ends: np.ndarray) -> Codes:
    """Add the codes that the series have had before their ends."""
    found: dict[str, dict[str, tuple[float, ...]]] = {kind: {} for kind in known}
    for kind, components in known.items():
        check_names(kind, list(components), covariates[kind].names if kind in covariates else [])
        panel, columns = covariates[kind].panel, covariates[kind].columns
        for name, codes in components.items():
            rows, which = np.unique(
                columns[:, covariates[kind].names.index(name)], return_inverse=True
            )
            stops = panel.starts[rows]
            np.maximum.at(stops, which, ends)
            values = panel.cut(rows, panel.starts[rows], stops).values
            found[kind][name] = distinct_codes(np.append(values, codes), kind, name)
    return found


def distinct_codes(values: np.ndarray, kind: str, name: str) -> tuple[float, ...]:
    codes = np.unique(values[~np.isnan(values)])
    if len(codes) > MOST_CODES:
        raise ValueError(
            f"`categorical_{kind}`: {name!r} has {len(codes):,} codes, where {MOST_CODES} are the "
            "most. Merge the rare ones, or leave it out of that argument if it is an amount."
        )
    return tuple(codes.tolist())
