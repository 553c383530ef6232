"""From dates and covariates to the `Exogenous` on which the default's effects act."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._estimator.explaining import Covariate
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.codes import Codes
from darts_cnc._panel.covariates import FUTURE, KINDS, PAST, Covariates
from darts_cnc._panel.dates import Dates, Locale
from darts_cnc._stages.training import Training
from darts_cnc._stages.traits import Traits

DEFAULT_LAGS = "default_lags"  # Darts' key for the components that are not named
# By kind of covariates, then by component.
CovariateLags: TypeAlias = Mapping[str, Mapping[str, list[int]]]
_RECENT_STEPS = 8  # of a past covariate that was given no lags
_MOST_NEIGHBOURS = 32  # a limit on work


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
    codes: np.ndarray  # (inputs,) that it flags, or NaN for an amount

    @staticmethod
    def of(
        names: list[str], offsets: list[np.ndarray], codes: Mapping[str, tuple[float, ...]]
    ) -> "Inputs":
        rows = [
            (k, offset, code)
            for k, (name, own) in enumerate(zip(names, offsets))
            for code in codes.get(name, (np.nan,)) or (np.inf,)
            for offset in own
        ]
        return Inputs(names, *map(np.array, zip(*rows)))

    def flagged(self, values: np.ndarray) -> np.ndarray:
        """Turn codes into flags, in values (n, inputs, T). A code never seen is unknown."""
        for component in np.unique(self.components[~np.isnan(self.codes)]):
            own = values[:, (mask := self.components == component)]
            codes = self.codes[mask]
            values[:, mask] = np.where(np.isin(own, codes), own == codes[:, None], np.nan)
        return values


@dataclass(frozen=True)
class ExogenousReader:
    locale: Locale
    inputs: dict[str, Inputs]  # by kind
    memory: int  # steps over which a future covariate may linger; 0 if it may not
    neighbours: int  # So many of the first future inputs may also act a step late or early.

    @staticmethod
    def of(
        locale: Locale, traits: Traits, lags: CovariateLags, codes: Codes, training: Training
    ) -> "ExogenousReader":
        """Plan the inputs.

        Darts counts ``lags`` from the origin, and lets each act on every step of the chunk.
        """
        ahead, inputs = traits.shift + np.arange(traits.chunk or 1), {}
        recent = np.arange(-min(traits.lookback, _RECENT_STEPS), 0) - traits.shift
        implied = {PAST: recent, FUTURE: np.zeros(1, np.int64)}
        for kind in (kind for kind in KINDS if kind in training.covariates):
            names = training.covariates[kind].names
            if kind in traits.implied:
                inputs[kind] = Inputs.of(names, [implied[kind]] * len(names), codes.get(kind, {}))
            elif kind in lags:
                each = [
                    np.unique(np.c_[one] - ahead) for one in _by_component(lags[kind], names, kind)
                ]
                inputs[kind] = Inputs.of(names, each, codes.get(kind, {}))
        if FUTURE not in inputs or FUTURE not in traits.implied:
            return ExogenousReader(locale, inputs, 0, 0)
        days, given = training.layout.clock.step_days, training.given_covariates.get(FUTURE)
        # A fit keeps no older covariates than the lags need.
        memory = min(round(1 / days), traits.lookback) if days < 1 else 0
        neighbours = int((inputs[FUTURE].components < len(given.names if given else ())).sum())
        return ExogenousReader(
            locale, inputs, memory, neighbours * (neighbours <= _MOST_NEIGHBOURS)
        )

    @property
    def n_inputs(self) -> int:
        """Return the count of inputs, without the lingering ones."""
        return sum(len(one.offsets) for one in self.inputs.values())

    @property
    def n_columns(self) -> int:
        """Return the count of all inputs."""
        return len(self._sources)

    @property
    def codes(self) -> Codes:
        """Return the codes that the inputs flag."""
        return {
            kind: {
                name: tuple(np.unique(own[np.isfinite(own)]).tolist())
                for k, name in enumerate(inputs.names)
                if not np.isnan(own := inputs.codes[inputs.components == k]).all()
            }
            for kind, inputs in self.inputs.items()
        }

    @property
    def _sources(self) -> np.ndarray:
        """Return, for all inputs, the one of the first `n_inputs` from which each is made."""
        first = self.n_inputs - (len(self.inputs[FUTURE].offsets) if FUTURE in self.inputs else 0)
        future = np.arange(first, self.n_inputs)
        near = future[: self.neighbours]
        return np.r_[: self.n_inputs, future[: len(future) * bool(self.memory)], near, near]

    def covariates(self) -> list[Covariate]:
        names: list[str] = []
        owners = [np.arange(0)]
        for inputs in self.inputs.values():
            owners.append(len(names) + inputs.components)
            names += inputs.names
        owner, codes = np.concatenate(owners)[self._sources], self._codes
        return [Covariate(name, owner == k, codes) for k, name in enumerate(names)]

    @property
    def _codes(self) -> np.ndarray:
        return np.concatenate([[], *(one.codes for one in self.inputs.values())])[self._sources]

    def read(
        self,
        source: Source,
        firsts: np.ndarray,
        count: int,
        last_seen: Mapping[str, int] | None = None,
    ) -> Exogenous:
        """Read ``count`` steps from each of ``firsts`` on.

        For a forecast, no covariate is read more than ``last_seen`` steps after the first. A
        history reads nothing after its end, so it is the same whether the plans are there or not.
        """
        columns, current, unseen = [np.empty((len(firsts), 0, count))], [], [np.empty((0, count))]
        for kind, inputs in self.inputs.items():
            found, wanted = source.covariates[kind], inputs.offsets[:, None] + np.arange(count)
            seen = wanted if last_seen is None else np.minimum(wanted, last_seen[kind])
            values = found.stretches(source.rows, firsts + seen.min(), np.ptp(seen) + 1)
            if np.ptp(inputs.offsets) or seen is not wanted or not np.isnan(inputs.codes).all():
                values = values[:, inputs.components[:, None], seen - seen.min()]
            columns.append(inputs.flagged(values))
            current += [kind == FUTURE and offset == 0 for offset in inputs.offsets]
            unseen.append(wanted - seen)
        if self.memory or self.neighbours:
            columns += self._lingering(source, firsts, count, last_seen is not None)
        covariates = np.ascontiguousarray(np.concatenate(columns, 1))
        places, more = np.arange(covariates.shape[1]), covariates.shape[1] - len(current)
        since = np.concatenate([*unseen, np.zeros((more, count))])
        shifts = np.repeat([0, -1, 1], [len(places) - 2 * self.neighbours, *[self.neighbours] * 2])
        return Exogenous(
            dates=Dates(source.clock, self.locale, firsts, count),
            covariates=covariates,
            current=np.array(current + [False] * more, bool),
            lingering=places >= len(current),
            shifts=shifts,
            sources=self._sources,
            coded=~np.isnan(self._codes),
            unseen=since if since.any() else None,
        )

    def _lingering(
        self, source: Source, firsts: np.ndarray, count: int, beyond: bool
    ) -> list[np.ndarray]:
        """Return the future inputs' fading means, and their values a step before and after."""
        inputs, back = self.inputs[FUTURE], max(self.memory, 1)
        values = source.covariates[FUTURE].stretches(source.rows, firsts - back, back + count + 1)
        values = inputs.flagged(values[:, inputs.components])
        if not beyond:
            values[..., -1] = np.nan
        near = values[:, : self.neighbours]
        means = [_fading_mean(values[..., :-1], back)] if self.memory else []
        return [*means, near[..., back - 1 : -2], near[..., back + 1 :]]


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
