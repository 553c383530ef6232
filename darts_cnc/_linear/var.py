"""A set of fitted vector autoregressions, one per cluster, and their forecast recursion."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from darts_cnc._linear.kernels import kernel
from darts_cnc._linear.ragged import bounds_of, ranges

# A bounded forecast stays within (ENVELOPE + steps ahead) times the size of its recent history.
ENVELOPE = 10.0

_SHARED = ("lags", "ahead", "seasons", "bounded")
_PER_LINK = ("partners", "coefs")


@dataclass(frozen=True)
class Var:
    """``z_i[t + h] = c_ih(t) + sum_j sum_l coefs_ijhl z_j[t + l] + exog_ih . x_i(t)``.

    ``z`` is a series on its working scale, ``j`` runs over the series that ``i`` is linked to in
    its cluster, and ``c`` is periodic. The n series lie cluster after cluster.
    """

    lags: np.ndarray  # (p,) negative offsets
    ahead: np.ndarray  # (H,) offsets of the targets
    seasons: np.ndarray  # periods of the intercept; the first is 1
    bounded: bool
    sizes: np.ndarray  # (clusters,)
    n_links: np.ndarray  # (n,)
    partners: np.ndarray  # (links,) position of the linked series within its cluster
    coefs: np.ndarray  # (links, H, p)
    intercepts: np.ndarray  # (n, H, sum of seasons): a table per season, by phase of the origin
    exog: np.ndarray  # (n, H, q)
    root: np.ndarray  # (n,) whether the square root is taken before standardising
    mean: np.ndarray  # (n,)
    scale: np.ndarray  # (n,)
    nonnegative: np.ndarray  # (n,)
    residuals: np.ndarray  # (n, H, R) held-out errors; column r holds origins equal to r modulo R

    @staticmethod
    def join(parts: Sequence["Var"]) -> "Var":
        names = [field.name for field in fields(Var) if field.name not in _SHARED]
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in names
        }
        return replace(parts[0], **joined)

    def take(self, clusters: np.ndarray) -> "Var":
        rows = ranges(bounds_of(self.sizes)[clusters], self.sizes[clusters])
        links = ranges(bounds_of(self.n_links)[rows], self.n_links[rows])
        index = {"sizes": clusters} | dict.fromkeys(_PER_LINK, links)
        names = [field.name for field in fields(Var) if field.name not in _SHARED]
        return replace(self, **{name: getattr(self, name)[index.get(name, rows)] for name in names})

    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """For each link, the series that it predicts and the series that it reads."""
        owners = np.repeat(np.arange(len(self.n_links)), self.n_links)
        return owners, np.repeat(bounds_of(self.sizes)[:-1], self.sizes)[owners] + self.partners

    def dense(self) -> np.ndarray:
        """The coefficients as (target, source, H, p)."""
        out = np.zeros((len(self.mean), len(self.mean), *self.coefs.shape[1:]))
        out[self.links()] = self.coefs
        return out

    def forecast(
        self,
        clusters: np.ndarray,
        origins: np.ndarray,
        windows: np.ndarray,
        n: int,
        exog: np.ndarray | None = None,
        draws: np.ndarray | None = None,
        wanted: np.ndarray | None = None,
    ) -> np.ndarray:
        """Forecast jobs, each one cluster at one origin. Returns (slots, n, samples).

        A *slot* is one member of one job. ``windows`` (slots, L) holds the values before the
        origin, in the series' units. ``exog`` is (slots, chunks, q) at `chunk_starts`.
        ``draws`` (samples, chunks) picks a column of residuals, the same for every series.
        Given ``wanted`` (slots,), other slots are computed only as far as those read them.
        """
        bounds = bounds_of(self.sizes)
        rows = ranges(bounds[clusters], self.sizes[clusters])
        starts = chunk_starts(n, len(self.ahead))
        if exog is None:
            pushes = np.zeros((0, 0, 0))
        else:
            pushes = np.ascontiguousarray(np.einsum("scq,shq->sch", exog, self.exog[rows]))
        if draws is None:
            draws, noise = np.zeros((1, 0), np.int64), np.zeros((0, 0, 0))
        else:
            noise = self.residuals.astype(float)
        out = np.empty((len(rows), n, len(draws)))
        _advance(
            (self.lags, self.seasons, bounds, bounds_of(self.n_links), self.partners),
            (self.coefs, self.intercepts, pushes, noise),
            (self.root, self.nonnegative, self.mean, self.scale, self.bounded),
            (
                clusters,
                origins,
                starts,
                np.ones(len(rows), bool) if wanted is None else wanted.copy(),
            ),
            draws,
            np.ascontiguousarray(windows),
            out,
        )
        return out


def chunk_starts(n: int, chunk: int) -> np.ndarray:
    """Origins of the chunks that cover n steps. As in Darts, the last one ends on step n."""
    return np.minimum(np.arange(0, n, chunk), max(n - chunk, 0))


def unlinked(lags: np.ndarray, ahead: np.ndarray, sizes: np.ndarray) -> Var:
    """A model with no terms and no scaling, for a fit to fill in."""
    n, horizon = int(sizes.sum()), len(ahead)
    return Var(
        lags=lags,
        ahead=ahead,
        seasons=np.ones(1, np.int64),
        bounded=False,
        sizes=sizes,
        n_links=np.zeros(n, np.int64),
        partners=np.zeros(0, np.int64),
        coefs=np.zeros((0, horizon, len(lags))),
        intercepts=np.zeros((n, horizon, 1)),
        exog=np.zeros((n, horizon, 0)),
        root=np.zeros(n, bool),
        mean=np.zeros(n),
        scale=np.ones(n),
        nonnegative=np.zeros(n, bool),
        residuals=np.zeros((n, horizon, 0), np.float16),
    )


@kernel
def _advance(
    structure: tuple,
    terms: tuple,
    scaling: tuple,
    jobs: tuple,
    draws: np.ndarray,
    windows: np.ndarray,
    out: np.ndarray,
) -> None:
    lags, seasons, bounds, link_bounds, partners = structure
    coefs, intercepts, pushes, noise = terms
    root, nonnegative, mean, scale, bounded = scaling
    clusters, origins, starts, wanted = jobs
    back, n, horizon = windows.shape[1], out.shape[1], coefs.shape[1]
    columns = np.empty(lags.size, np.uint64)  # Unsigned, which spares a check at each read.
    for a in range(lags.size):
        columns[a] = back + lags[a]
    slot = 0
    for job in range(clusters.size):
        first = bounds[clusters[job]]
        m = bounds[clusters[job] + 1] - first
        z, features = np.empty((m, back + n)), np.empty((m, lags.size))
        floor, size = np.empty(m), np.empty(m)
        active, grown = wanted[slot : slot + m], True
        while grown:
            grown = False
            for i in range(m):
                for link in range(link_bounds[first + i], link_bounds[first + i + 1]):
                    if active[i] and not active[partners[link]]:
                        active[partners[link]] = grown = True
        members = [i for i in range(m) if active[i]]
        for i in members:
            row, lowest, largest = first + i, 0.0, 0.0
            for t in range(back):
                value = windows[slot + i, t]
                lowest = min(lowest, value)
                if root[row]:
                    value = np.copysign(np.sqrt(abs(value)), value)
                z[i, t] = (value - mean[row]) / scale[row]
                largest = max(largest, abs(z[i, t]))
            floor[i] = -mean[row] / scale[row] if nonnegative[row] and lowest == 0 else -np.inf
            size[i] = 1 + largest
        for sample in range(draws.shape[0]):
            done = 0
            for chunk in range(starts.size):
                start = starts[chunk]
                for i in members:
                    recent = z[i, start:]
                    for a in range(lags.size):
                        features[i, a] = recent[columns[a]]
                for i in members:
                    row = first + i
                    for h in range(done - start, min(horizon, n - start)):
                        value, table = 0.0, 0
                        for season in seasons:
                            value += intercepts[row, h, table + (origins[job] + start) % season]
                            table += season
                        for link in range(link_bounds[row], link_bounds[row + 1]):
                            partner = partners[link]
                            for a in range(lags.size):
                                value += coefs[link, h, a] * features[partner, a]
                        if pushes.size:
                            value += pushes[slot + i, chunk, h]
                        if noise.size:
                            value += noise[row, h, draws[sample, chunk] % noise.shape[2]]
                        if bounded:
                            limit = size[i] * (ENVELOPE + start + h)
                            value = max(min(value, limit), -limit, floor[i])
                        z[i, back + start + h] = value
                        result = value * scale[row] + mean[row] if value != floor[i] else 0.0
                        if floor[i] > -np.inf:
                            result = max(result, 0.0)
                        out[slot + i, start + h, sample] = (
                            result * abs(result) if root[row] else result
                        )
                done = start + horizon
        slot += m
