"""All that is known of some steps in advance: their dates, and the inputs from covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._default.screening.jumps import doubted_steps
from darts_cnc._default.screening.screen import Steps
from darts_cnc._driver.training import Training
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.arrays import distinct_pairs
from darts_cnc._numerics.records import Floats, Ints
from darts_cnc._panel.calendar import YEAR, Dates, Locale
from darts_cnc._panel.covariates import FUTURE, KINDS, PAST, Codes, ExogenousSource


@dataclass(frozen=True)
class Exogenous:
    """All that is known in advance of T consecutive steps of each of n series.

    An *input* is one component of the covariates at one lag, or the flag of one of its codes.
    """

    dates: Dates
    covariates: np.ndarray  # (n, q, T) of q inputs; NaN is unknown
    current: np.ndarray  # (q,) which inputs are a future covariate at the step itself
    lingering: np.ndarray  # (q,) which are one at a neighbouring step, or its mean over a day
    shifts: np.ndarray  # (q,) -1 or 1 for the step before or after, and else 0
    sources: np.ndarray  # (q,) the input from which a lingering one is made; else itself
    coded: np.ndarray  # (q,) which flag a code
    unseen: np.ndarray | None = None  # (q, T) steps since each input was last seen, if any

    @property
    def count(self) -> int:
        return self.covariates.shape[2]

    @property
    def ticks(self) -> np.ndarray:
        """Return the steps on the panel's clock, of shape (n or 1, T)."""
        return self.dates.expand(self.dates.ticks)

    @property
    def steps(self) -> Steps:
        """Return what a screen needs to know. A zero on a holiday is no surprise."""
        dates = self.dates
        days = self.dates.clock.mean_step_days
        events = dates.locale.events
        holidays = dates.expand(dates.counts(events.days) > 0) if events else np.array([[False]])
        periods = [round(one / days) for one in (1, 7, YEAR) if one > 1.5 * days]
        day = round(1 / days) if days > 0 else 0
        return Steps(self.ticks, holidays, day, periods, doubted_steps(days))

    def take(self, rows: np.ndarray, count: int) -> "Exogenous":
        """Keep the last ``count`` steps of these series."""
        return replace(
            self,
            dates=self.dates.take(rows, count),
            covariates=self.covariates[rows, :, -count:],
            unseen=None if self.unseen is None else self.unseen[:, -count:],
        )


DEFAULT_LAGS = "default_lags"  # Darts' key for the components that are not named
# By kind of covariates, then by component.
CovariateLags: TypeAlias = Mapping[str, Mapping[str, list[int]]]
_RECENT_STEPS = 8  # of a past covariate that was given no lags
_MOST_NEIGHBOURS = 32  # a limit on work


class Covariate(NamedTuple):
    """One component, as explanations show it."""

    name: str
    inputs: np.ndarray  # (q,) a mask of those that it gives
    codes: np.ndarray  # (q,) the code that each input flags, or NaN

    @property
    def distinct_codes(self) -> list[float]:
        """Return its codes, or none if it is an amount."""
        codes = self.codes[self.inputs]
        return np.unique(codes[np.isfinite(codes)]).tolist()


@dataclass(frozen=True)
class CovariateInputs:
    """The inputs from one kind of covariates. Each is one component at one offset."""

    names: list[str]  # of the components
    components: Annotated[Ints, "inputs"]
    offsets: Annotated[Ints, "inputs"]  # from the step on which it acts
    codes: Annotated[Floats, "inputs"]  # that it flags, or NaN for an amount

    @staticmethod
    def of(
        names: list[str], offsets: list[np.ndarray], codes: Mapping[str, tuple[float, ...]]
    ) -> "CovariateInputs":
        rows = [
            (k, offset, code)
            for k, (name, own) in enumerate(zip(names, offsets))
            for code in codes.get(name, (np.nan,)) or (np.inf,)
            for offset in own
        ]
        return CovariateInputs(names, *map(np.array, zip(*rows)))

    def flagged(self, values: np.ndarray) -> np.ndarray:
        """Turn codes into flags, in values (n, inputs, T). A code never seen is unknown."""
        coded = ~np.isnan(self.codes)
        components, offsets, _ = distinct_pairs(self.components[coded], self.offsets[coded])
        for component, offset in zip(components, offsets):
            inputs = np.flatnonzero((self.components == component) & (self.offsets == offset))
            flags = values[:, inputs[:1]] == self.codes[inputs, None]
            values[:, inputs] = np.where(flags.any(1, keepdims=True), flags, np.nan)
        return values


@dataclass(frozen=True)
class ExogenousReader:
    locale: Locale
    inputs: dict[str, CovariateInputs]  # by kind
    memory: int  # steps over which a future covariate may linger; 0 if it may not
    neighbours: int  # So many of the first future inputs may also act a step late or early.

    @staticmethod
    def of(
        locale: Locale, traits: Traits, lags: CovariateLags, codes: Codes, training: Training
    ) -> "ExogenousReader":
        """Plan the inputs.

        Darts counts ``lags`` from the origin, and lets each act on every step of the chunk.
        """
        ahead = traits.shift + np.arange(traits.chunk or 1)
        inputs = {}
        recent = np.arange(-min(traits.lookback, _RECENT_STEPS), 0) - traits.shift
        implied = {PAST: recent, FUTURE: np.zeros(1, np.int64)}
        for kind in (kind for kind in KINDS if kind in training.covariates):
            names = training.covariates[kind].names
            if kind in traits.implied:
                inputs[kind] = CovariateInputs.of(
                    names, [implied[kind]] * len(names), codes.get(kind, {})
                )
            elif kind in lags:
                each = [
                    np.unique(np.c_[one] - ahead) for one in _by_component(lags[kind], names, kind)
                ]
                inputs[kind] = CovariateInputs.of(names, each, codes.get(kind, {}))
        if FUTURE not in inputs or FUTURE not in traits.implied:
            return ExogenousReader(locale, inputs, 0, 0)
        days = training.layout.clock.step_days
        given = training.given_covariates.get(FUTURE)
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
        owner = np.concatenate(owners)[self._sources]
        codes = self._codes
        return [Covariate(name, owner == k, codes) for k, name in enumerate(names)]

    @property
    def _codes(self) -> np.ndarray:
        return np.concatenate([[], *(one.codes for one in self.inputs.values())])[self._sources]

    def read(
        self,
        source: ExogenousSource,
        firsts: np.ndarray,
        count: int,
        last_seen: Mapping[str, int] | None = None,
    ) -> Exogenous:
        """Read ``count`` steps from each of ``firsts`` on.

        For a forecast, no covariate is read more than ``last_seen`` steps after the first. A
        history reads nothing after its end, so it is the same whether the plans are there or not.
        """
        columns = [np.empty((len(firsts), 0, count))]
        current = []
        unseen = [np.empty((0, count))]
        for kind, inputs in self.inputs.items():
            found = source.covariates[kind]
            wanted = inputs.offsets[:, None] + np.arange(count)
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
        places = np.arange(covariates.shape[1])
        more = covariates.shape[1] - len(current)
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
        self, source: ExogenousSource, firsts: np.ndarray, count: int, beyond: bool
    ) -> list[np.ndarray]:
        """Return the future inputs' fading means, and their values a step before and after."""
        inputs = self.inputs[FUTURE]
        back = max(self.memory, 1)
        values = source.covariates[FUTURE].stretches(source.rows, firsts - back, back + count + 1)
        values = inputs.flagged(values[:, inputs.components])
        if not beyond:
            values[..., -1] = np.nan
        near = values[:, : self.neighbours]
        means = [_fading_mean(values[..., :-1], back)] if self.memory else []
        return [*means, near[..., back - 1 : -2], near[..., back + 1 :]]


def _by_component(lags: Mapping[str, list[int]], names: list[str], kind: str) -> list[list[int]]:
    unknown = [name for name in lags if name not in (DEFAULT_LAGS, *names)]
    if unknown:
        raise ValueError(f"`lags_{kind}` names {unknown}, but the components are {names}.")
    if DEFAULT_LAGS not in lags and (missing := [name for name in names if name not in lags]):
        raise ValueError(f"`lags_{kind}` lacks {missing}. Name them, or add {DEFAULT_LAGS!r}.")
    return [lags[name if name in lags else DEFAULT_LAGS] for name in names]


def _fading_mean(values: np.ndarray, back: int) -> np.ndarray:
    """Average the known values before each step from column ``back`` on, the nearest the most."""
    weights = np.arange(1.0, back + 1)
    known = ~np.isnan(values)
    sums, totals = (
        sliding_window_view(x[..., :-1], back, -1) @ weights
        for x in (np.nan_to_num(values), 1.0 * known)
    )
    return sums / np.where(totals > 0, totals, np.nan)
