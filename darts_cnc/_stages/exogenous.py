"""From dates and covariates to the `Exogenous` on which the default's effects act."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import KINDS, Covariates
from darts_cnc._panel.dates import Dates, Locale
from darts_cnc._stages.traits import Traits

PAST, FUTURE = KINDS
DEFAULT_LAGS = "default_lags"  # Darts' key for the components that are not named
# By kind of covariates, then by component.
CovariateLags: TypeAlias = Mapping[str, Mapping[str, list[int]]]
_RECENT_STEPS = 8  # of a past covariate that was given no lags


@dataclass(frozen=True)
class Source:
    """Some rows of a panel, with what is known of them in advance."""

    clock: Clock
    covariates: Mapping[str, Covariates]
    rows: np.ndarray


@dataclass(frozen=True)
class Inputs:
    """The inputs from one kind of covariates. Each is one component at one offset."""

    names: list[str]  # of the components
    components: np.ndarray  # (inputs,)
    offsets: np.ndarray  # (inputs,) from the step on which it acts

    @staticmethod
    def of(names: list[str], offsets: list[np.ndarray]) -> "Inputs":
        components = np.arange(len(names)).repeat([len(one) for one in offsets])
        return Inputs(names, components, np.concatenate(offsets))


@dataclass(frozen=True)
class ExogenousReader:
    locale: Locale
    inputs: dict[str, Inputs]  # by kind
    memory: int  # steps over which a future covariate may linger; 0 if it may not

    @staticmethod
    def of(
        locale: Locale,
        traits: Traits,
        lags: CovariateLags,
        clock: Clock,
        given: Mapping[str, Covariates],
    ) -> "ExogenousReader":
        """Plan the inputs.

        Darts counts ``lags`` from the origin, and lets each act on every step of the chunk.
        """
        ahead, inputs = traits.shift + np.arange(traits.chunk or 1), {}
        recent = np.arange(-min(traits.lookback, _RECENT_STEPS), 0) - traits.shift
        implied = {PAST: recent, FUTURE: np.zeros(1, np.int64)}
        for kind in (kind for kind in KINDS if kind in given):
            names = given[kind].names
            if kind in traits.implied:
                inputs[kind] = Inputs.of(names, [implied[kind]] * len(names))
            elif kind in lags:
                each = _by_component(lags[kind], names, kind)
                inputs[kind] = Inputs.of(names, [np.unique(np.c_[one] - ahead) for one in each])
        lingers = FUTURE in inputs and FUTURE in traits.implied and clock.step_days < 1
        # A fit keeps no older covariates than the lags need.
        memory = min(round(1 / clock.step_days), traits.lookback) if lingers else 0
        return ExogenousReader(locale, inputs, memory)

    @property
    def n_inputs(self) -> int:
        """Return the count of inputs, without the lingering ones."""
        return sum(len(one.offsets) for one in self.inputs.values())

    def covariates(self) -> list[tuple[str, np.ndarray]]:
        """Return each component's name, and a mask of the inputs that it gives."""
        names: list[str] = []
        owners = [np.arange(0)]
        for kind, inputs in self.inputs.items():
            owners.append(len(names) + inputs.components)
            if kind == FUTURE and self.memory:
                owners.append(len(names) + np.arange(len(inputs.names)))
            names += inputs.names
        return [(name, np.concatenate(owners) == k) for k, name in enumerate(names)]

    def read(
        self,
        source: Source,
        firsts: np.ndarray,
        count: int,
        last_seen: Mapping[str, int] | None = None,
    ) -> Exogenous:
        """Read ``count`` steps from each of ``firsts`` on.

        No covariate is read more than ``last_seen`` steps after the first.
        """
        columns, current, unseen = [np.empty((len(firsts), 0, count))], [], [np.empty((0, count))]
        for kind, inputs in self.inputs.items():
            found, wanted = source.covariates[kind], inputs.offsets[:, None] + np.arange(count)
            seen = wanted if last_seen is None else np.minimum(wanted, last_seen[kind])
            values = found.stretches(source.rows, firsts + seen.min(), np.ptp(seen) + 1)
            if np.ptp(inputs.offsets) or seen is not wanted:
                values = values[:, inputs.components[:, None], seen - seen.min()]
            columns.append(values)
            current += [kind == FUTURE and offset == 0 for offset in inputs.offsets]
            unseen.append(wanted - seen)
        n_lingering = 0
        if self.memory:
            found, back = source.covariates[FUTURE], self.memory
            columns.append(
                _fading_mean(found.stretches(source.rows, firsts - back, back + count), back)
            )
            unseen.append(np.zeros((n_lingering := len(found.names), count)))
        dates, since = Dates(source.clock, self.locale, firsts, count), np.concatenate(unseen)
        return Exogenous(
            dates=dates,
            covariates=np.ascontiguousarray(np.concatenate(columns, 1)),
            current=np.array(current + [False] * n_lingering, bool),
            lingering=np.arange(len(since)) >= len(current),
            unseen=since if since.any() else None,
        )


def _by_component(lags: Mapping[str, list[int]], names: list[str], kind: str) -> list[list[int]]:
    if unknown := [name for name in lags if name not in (DEFAULT_LAGS, *names)]:
        raise ValueError(f"`lags_{kind}` names {unknown}, but the components are {names}.")
    if DEFAULT_LAGS not in lags and (missing := [name for name in names if name not in lags]):
        raise ValueError(f"`lags_{kind}` lacks {missing}. Name them, or add {DEFAULT_LAGS!r}.")
    return [lags[name if name in lags else DEFAULT_LAGS] for name in names]


def _fading_mean(values: np.ndarray, back: int) -> np.ndarray:
    """Average the known values before each step from column ``back`` on, the nearest the most."""
    weights, known = np.arange(1.0, back + 1), ~np.isnan(values)
    sums, totals = (
        sliding_window_view(x[..., :-1], back, -1) @ weights
        for x in (np.nan_to_num(values), 1.0 * known)
    )
    return sums / np.where(totals > 0, totals, np.nan)
