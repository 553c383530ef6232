"""Pictures of a fitted `CnCModel`. Each returns the axes: those given, or the current ones."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from darts import TimeSeries
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE

from darts_cnc._clustering.graph import unit_length
from darts_cnc._inspection.influence import strengths
from darts_cnc._methods.base import fitted_panel
from darts_cnc._methods.explanations import LEADING, curve
from darts_cnc._panel.layout import SeriesLike, as_list, read
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.caveats import Caveats, first_few
from darts_cnc.model import CnCModel

__all__ = [
    "influence",
    "plot_cluster",
    "plot_components",
    "plot_effect",
    "plot_influence",
    "plot_map",
]

# Names are the user's text. Without this, matplotlib reads "$" as mathematics.
_LITERAL: Options = {"parse_math": False, "usetex": False}
_LEAST_PART = 0.002  # of the highest forecast. A smaller one could not be seen.
_MOST_POINTS, _MOST_NUMBERED, _MOST_TICKS, _LONGEST_NAME = 5000, 120, 30, 32


def plot_map(model: CnCModel, ax: Axes | None = None) -> Axes:
    """Draw the series as points, coloured by cluster, and near if their stage 1 fits are alike.

    The layout is t-SNE's, so only nearness has meaning. Above 5,000 series it shows a sample.
    """
    labels, points = model.labels_, unit_length(model.local_coefs_)
    title = f"{len(labels):,} series in {model.n_clusters_:,} clusters"
    if len(labels) > _MOST_POINTS:
        shown = np.random.default_rng(0).choice(len(labels), _MOST_POINTS, replace=False)
        labels, points, title = labels[shown], points[shown], f"{title} ({_MOST_POINTS:,} shown)"
    places = np.pad(points, ((0, 0), (0, 1)))[:, :2]
    if points.shape[1] > 2 and len(np.unique(points, axis=0)) > 2:
        layout = TSNE(perplexity=15, max_iter=500, random_state=0) if len(points) > 50 else PCA(2)
        places = layout.fit_transform(points)
    ax = ax or plt.gca()
    colours = plt.get_cmap("tab20")(labels * 7 % 20)
    ax.scatter(
        places[:, 0], places[:, 1], c=colours, s=np.clip(12_000 / len(labels), 3, 40), linewidths=0
    )
    if model.n_clusters_ <= _MOST_NUMBERED:
        size = 10 if model.n_clusters_ <= 30 else 6
        for cluster in np.unique(labels):
            x, y = np.median(places[labels == cluster], axis=0)
            ax.text(x, y, str(cluster), ha="center", va="center", fontsize=size)
    ax.set(title=title, xticks=[], yticks=[])
    return ax


def plot_cluster(
    model: CnCModel,
    cluster: int,
    series: SeriesLike,
    forecasts: SeriesLike,
    ax: Axes | None = None,
    *,
    history: int | None = None,
    max_series: int = 12,
) -> Axes:
    """Draw one cluster's members with their forecasts, stacked and each on its own scale.

    ``series`` is the panel, and ``forecasts`` what ``predict`` returned for it. Sample paths show
    as their median and 80% interval. ``history`` is the steps shown before the forecast.
    """
    fitted = fitted_panel(model)
    layout, panel = read(series, fitted.layout.clock)
    _check_cluster(model, cluster)
    items, made = as_list(series), as_list(forecasts, "forecasts")
    if [one.width for one in made] != layout.widths.tolist():
        raise ValueError("`forecasts` must be what `predict` returned for `series`.")
    known = fitted.identity.match(layout, panel, Caveats())
    rows = np.flatnonzero((known >= 0) & (fitted.labels[known] == cluster))
    if not len(rows):
        raise ValueError(f"`series` holds no member of cluster {cluster}.")
    shown, ax = rows[:max_series], ax or plt.gca()
    for lane, row in enumerate(shown):
        position = int(np.searchsorted(layout.bounds, row, "right")) - 1
        component = row - layout.bounds[position]
        actual, forecast = (
            one[position].univariate_component(int(component)) for one in (items, made)
        )
        _draw_lane(ax, -lane, actual, forecast, history)
    names = [_short(fitted.identity.label(row)) for row in known[shown]]
    ax.set_yticks(-np.arange(len(shown)), names, **_LITERAL)
    count = f"{len(shown)} of {len(rows)}" if len(shown) < len(rows) else len(rows)
    ax.set_title(f"Cluster {cluster}: {count} series")
    ax.legend(ax.lines[-2:], ["actual", "forecast"], loc="upper left", ncols=2, fontsize="small")
    ax.set_ylim(0.4 - len(shown), 1.2)
    if made[0].has_datetime_index:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return ax


def _draw_lane(
    ax: Axes,
    level: int,
    actual: TimeSeries,
    forecast: TimeSeries,
    history: int | None,
) -> None:
    times = actual.time_index
    first = max(
        times.searchsorted(forecast.start_time()) - (history or max(4 * len(forecast), 24)), 0
    )
    part = slice(first, times.searchsorted(forecast.end_time(), "right"))
    values = actual.values(copy=False)[part, 0]
    band = np.quantile(forecast.all_values(copy=False)[:, 0], [0.1, 0.5, 0.9], axis=1)
    both = np.concatenate([values, band.ravel()])
    both = both[np.isfinite(both)] if np.isfinite(both).any() else np.zeros(1)
    middle, height = (both.max() + both.min()) / 2, np.ptp(both) / 0.85 or 1
    low, median, high = level + (band - middle) / height
    ax.plot(times[part], level + (values - middle) / height, color="0.25", lw=1)
    ax.plot(forecast.time_index, median, color="tab:blue", lw=1.5, marker="." * (len(median) == 1))
    if forecast.is_stochastic:
        ax.fill_between(forecast.time_index, low, high, color="tab:blue", alpha=0.25, lw=0)


def plot_components(
    components: pd.DataFrame, series: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one series of `CnCModel.components`, by default the first.

    What raises the forecast is stacked above the level, and what lowers it below.
    """
    if not isinstance(components, pd.DataFrame) or not set(LEADING) <= set(components.columns):
        raise ValueError("`components` must be the table that `model.components(n)` returns.")
    labels = components["series"].unique()
    series = labels[0] if series is None and len(labels) else series
    if not len(table := components[components["series"] == series]):
        some = first_few(range(len(labels)), lambda k: repr(labels[k]))
        raise ValueError(f"`components` has no series {series!r}. It has {some}.")
    ax, times, level = ax or plt.gca(), table["time"].to_numpy(), table["level"].to_numpy()
    width = 0.85 * (np.diff(times).min() if len(times) > 1 else (times + 1 - times)[0])
    parts = table.drop(columns=list(LEADING))
    parts = parts.loc[:, parts.abs().max() > _LEAST_PART * table["forecast"].abs().max()]
    top, bottom, colours = (
        level.copy(),
        level.copy(),
        plt.get_cmap("tab10" if parts.shape[1] <= 10 else "tab20"),
    )
    shown: list = ax.plot(times, table["forecast"], ".-", color="black", lw=1.2, ms=4)
    shown += ax.plot(times, level, color="0.35", ls="--", lw=1.2)
    for k, values in enumerate(parts.to_numpy().T):
        start = np.where(values > 0, top, bottom)
        shown.append(ax.bar(times, values, width, start, color=colours(k % 20), alpha=0.8))
        top, bottom = top + values.clip(min=0), bottom + values.clip(max=0)
    ax.use_sticky_edges = False
    names = [_short(str(name)) for name in ("forecast", "level", *parts)]
    # Matplotlib would leave out a name that starts with an underscore.
    legend = ax.legend(shown, ["."] * len(shown), loc="upper left", bbox_to_anchor=(1, 1))
    for text, name in zip(legend.get_texts(), names):
        text.set(text=name, **_LITERAL)
    ax.set_title(f"Parts of the forecast of {_short(str(series))}", **_LITERAL)
    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return ax


def plot_effect(
    model: CnCModel, covariate: str, series: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw how one series of `CnCModel.effects`, by default the first, responds to a covariate.

    The series is at its present level, and its other covariates are as usual. The range that the
    fit has seen is shaded, and beyond it the curve is dashed. A flag or a code gets bars.
    """
    fitted = fitted_panel(model)
    series = fitted.identity.label(0) if series is None else series
    table, ax = curve(fitted, covariate, series), ax or plt.gca()
    seen = table[table["seen"]]
    if len(seen) == len(table):
        ax.bar([f"{value:.15g}" for value in table["value"]], table["response"])
    else:
        ax.plot(table["value"], table["response"], color="C0", ls="--", label="extrapolated")
        ax.plot(seen["value"], seen["response"], color="C0", lw=2, label="fitted")
        ax.axvspan(*seen["value"].iloc[[0, -1]], color="0.9", zorder=0, label="range seen")
        ax.legend()
    ax.set_title(f"Response of {_short(str(series))}", **_LITERAL)
    ax.set_xlabel(_short(covariate), **_LITERAL)
    ax.set_ylabel("Forecast per step")
    return ax


def influence(model: CnCModel, cluster: int) -> pd.DataFrame:
    """Show who drives whom in a cluster, with a row per target and a column per driver.

    An entry is the Euclidean norm of the effects of the driver's lags on the target's first
    forecast step, with both standardised. For a delegated model it is estimated by nudging the
    last training window. It shows what predicts, which need not be what causes.
    """
    _check_cluster(model, cluster)
    fitted = fitted_panel(model)
    as_given = np.argsort(rows := fitted.clusters.members([cluster]))
    if not (names := [fitted.identity.label(row) for row in rows[as_given]]):
        raise ValueError(f"Cluster {cluster} has no model: all its series are too short.")
    index, columns = pd.Index(names, name="target"), pd.Index(names, name="driver")
    return pd.DataFrame(strengths(fitted, cluster)[np.ix_(as_given, as_given)], index, columns)


def plot_influence(model: CnCModel, cluster: int, ax: Axes | None = None) -> Axes:
    """Draw `influence` as a heat map, without each series' effect on itself.

    Above 30 members it shows the 30 with the strongest cross terms.
    """
    table, ax = influence(model, cluster), ax or plt.gca()
    values = np.ma.masked_array(table.to_numpy(), np.eye(len(table), dtype=bool))
    strongest = np.maximum(values.filled(0).max(0), values.filled(0).max(1))
    shown = np.sort(np.argsort(-strongest, kind="stable")[:_MOST_TICKS])
    colours = plt.get_cmap("Blues").with_extremes(bad="0.85")
    image = ax.imshow(values[np.ix_(shown, shown)], cmap=colours, vmin=0, vmax=strongest.max() or 1)
    names, ticks = [_short(name) for name in table.index[shown]], np.arange(len(shown))
    size = "small" if len(shown) <= 15 else "x-small"
    ax.set_xticks(ticks, names, rotation=90, fontsize=size, **_LITERAL)
    ax.set_yticks(ticks, names, fontsize=size, **_LITERAL)
    detail = f" ({len(shown)} of {len(table)} series)" if len(shown) < len(table) else ""
    detail = detail if strongest.max() else " (no cross terms)"
    ax.set(title=f"Who drives whom in cluster {cluster}{detail}", xlabel="driver", ylabel="target")
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, label="strength")
    return ax


def _check_cluster(model: CnCModel, cluster: int) -> None:
    if not isinstance(cluster, int | np.integer) or not 0 <= cluster < model.n_clusters_:
        raise ValueError(f"`cluster` must be from 0 to {model.n_clusters_ - 1}, not {cluster!r}.")


def _short(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"
