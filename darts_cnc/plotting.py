"""Pictures of a fitted `CnCModel`. Each returns the axes: those given, or the current ones."""

import matplotlib.pyplot as plt
import narwhals as nw
import numpy as np
import pandas as pd
from darts import TimeSeries
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE

from darts_cnc._api.base import fitted_panel
from darts_cnc._api.explanations import curve
from darts_cnc._api.inspection import strengths
from darts_cnc._numerics.graph import unit_length
from darts_cnc._panel.series import SeriesLike, as_list, read_series
from darts_cnc._runtime.call import Caveats, Options, first_few
from darts_cnc._table_model import TableCnCModel
from darts_cnc._tables.native import Native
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
_FIXED = ("forecast", "level")
_MOST_COLUMNS = 5
_LEGEND: Options = {"fontsize": "small", "columnspacing": 1.0, "handlelength": 1.5}
_LEAST_PART = 0.002  # of the highest forecast. A smaller one could not be seen.
_MOST_POINTS = 5000
_MOST_NUMBERED = 120
_MOST_TICKS = 30
_LONGEST_NAME = 32


def plot_map(model: CnCModel, ax: Axes | None = None) -> Axes:
    """Draw the series as points, coloured by cluster, and near if their stage 1 fits are alike.

    The layout is t-SNE's, so only nearness has meaning. Above 5,000 series it shows a sample.
    """
    labels = model.labels_
    points = unit_length(model.local_coefs_)
    title = f"{len(labels):,} series in {model.n_clusters_:,} clusters"
    if len(labels) > _MOST_POINTS:
        shown = np.random.default_rng(0).choice(len(labels), _MOST_POINTS, replace=False)
        labels = labels[shown]
        points = points[shown]
        title = f"{title} ({_MOST_POINTS:,} shown)"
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
    layout, panel = read_series(series, fitted.layout.clock)
    _check_cluster(model, cluster)
    items = as_list(series)
    made = as_list(forecasts, "forecasts")
    if [one.width for one in made] != layout.widths.tolist():
        raise ValueError("`forecasts` must be what `predict` returned for `series`.")
    known = fitted.identity.match(layout, panel, Caveats())
    rows = np.flatnonzero((known >= 0) & (fitted.labels[known] == cluster))
    if not len(rows):
        raise ValueError(f"`series` holds no member of cluster {cluster}.")
    shown = rows[:max_series]
    ax = ax or plt.gca()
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
    middle = (both.max() + both.min()) / 2
    height = np.ptp(both) / 0.85 or 1
    low, median, high = level + (band - middle) / height
    ax.plot(times[part], level + (values - middle) / height, color="0.25", lw=1)
    ax.plot(forecast.time_index, median, color="tab:blue", lw=1.5, marker="." * (len(median) == 1))
    if forecast.is_stochastic:
        ax.fill_between(forecast.time_index, low, high, color="tab:blue", alpha=0.25, lw=0)


def plot_components(components: Native, series: object = None, ax: Axes | None = None) -> Axes:
    """Draw one series of ``components``, by default the first.

    What raises the forecast is stacked above the level, and what lowers it below. A table made with
    ``history`` also shows the true values, and the interval between the model's outer quantiles.
    For `TableCnCModel`, ``series`` is an id, or a tuple of them.
    """
    name, times, table = _one_series(components, series)
    ax = ax or plt.gca()
    level = table["level"].to_numpy()
    forecast = table["forecast"]
    shown: list[tuple[object, str]] = []
    quantiles = table.filter(regex=r"^forecast_q\d\.\d+$")
    actual = table["actual"] if table.columns[1] == "actual" else None
    if actual is not None:
        shown.append((ax.plot(times, actual, "o", color="crimson", ms=3, zorder=3)[0], "actual"))
    shown.append((ax.plot(times, forecast, ".-", color="black", lw=1.2, ms=3)[0], "forecast"))
    if quantiles.size:
        ends = quantiles.iloc[:, 0] if quantiles.shape[1] > 1 else forecast, quantiles.iloc[:, -1]
        band = ax.fill_between(times, *ends, color="0.5", alpha=0.35, lw=0, zorder=1.5)
        shown.append(
            (
                band,
                " to ".join(dict.fromkeys(str(one.name).removeprefix("forecast_") for one in ends)),
            )
        )
    shown.append((ax.plot(times, level, color="0.35", ls="--", lw=1.2)[0], "level"))

    parts = table.drop(
        columns=["forecast", "level", *quantiles, *["actual"] * (actual is not None)]
    )
    parts = parts.loc[:, parts.abs().max() > _LEAST_PART * forecast.abs().max()]
    width = 0.85 * (np.diff(times).min() if len(times) > 1 else 1)
    top = level.copy()
    bottom = level.copy()
    colours = plt.get_cmap("tab10" if parts.shape[1] <= 10 else "tab20")
    for k, values in enumerate(parts.to_numpy().T):
        start = np.where(values > 0, top, bottom)
        bars = ax.bar(times, values, width, start, color=colours(k % 20), alpha=0.8)
        top = top + values.clip(min=0)
        bottom = bottom + values.clip(max=0)
        shown.append((bars, str(parts.columns[k])))
    ax.use_sticky_edges = False
    ax.set_title(f"Parts of the forecast of {_short(name)}", **_LITERAL)
    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    _legend_above_data(ax, shown)
    return ax


def _one_series(components: Native, series: object) -> tuple[str, np.ndarray, pd.DataFrame]:
    """Return the name, the times, and the columns from ``forecast`` on."""
    frame = nw.from_native(components, pass_through=True)
    names = frame.columns if isinstance(frame, nw.DataFrame) and len(frame) else []
    # A table model's own id or time column may have taken a name.
    own = {x: max((n for n in names if str(n).rstrip("_") == x), default="") for x in _FIXED}
    if not all(own.values()) or (first := names.index(own["forecast"])) < 2:
        raise ValueError("`components` must be the table that `model.components(n)` returns.")
    ids = list(zip(*(frame[name].to_list() for name in names[: first - 1])))
    wanted = ids[0] if series is None else series if isinstance(series, tuple) else (series,)
    rows = [k for k, one in enumerate(ids) if one == wanted]
    if not rows:
        known = [one if len(one) > 1 else one[0] for one in dict.fromkeys(ids)]
        some = first_few(range(len(known)), lambda k: repr(known[k]))
        raise ValueError(f"`components` has no series {series!r}. It has {some}.")
    frame = frame[rows]
    times = pd.Index(frame[names[first - 1]].to_list())
    if times.dtype.kind not in "iuf":
        times = (
            times.to_timestamp() if isinstance(times, pd.PeriodIndex) else pd.DatetimeIndex(times)
        )
        times = times.tz_localize(None)
    table = pd.DataFrame({name: frame[name].to_numpy() for name in names[first:]}, dtype=float)
    table = table.rename(columns={name: fixed for fixed, name in own.items()})
    return ", ".join(map(str, wanted)), times.to_numpy(), table


def _legend_above_data(ax: Axes, entries: list[tuple[object, str]]) -> None:
    """Make room for a legend inside the axes, where no way of saving the figure cuts it off."""
    handles, names = zip(*entries)
    for count in range(min(len(names), _MOST_COLUMNS), 0, -1):
        # Matplotlib would leave out a name that starts with an underscore.
        legend = ax.legend(handles, ["."] * len(names), loc="upper left", ncols=count, **_LEGEND)
        for text, name in zip(legend.get_texts(), names):
            text.set(text=_short(name), **_LITERAL)
        box = legend.get_window_extent()
        if box.x1 <= ax.bbox.x1:
            break
    low, high = ax.get_ylim()
    ax.set_ylim(low, low + (high - low) / max((box.y0 - ax.bbox.y0) / ax.bbox.height, 0.3))


def plot_effect(
    model: CnCModel | TableCnCModel, covariate: str, series: object = None, ax: Axes | None = None
) -> Axes:
    """Draw how one series of `CnCModel.effects`, by default the first, responds to a covariate.

    The series is at its present level, and its other covariates are as usual. The range that the
    fit has seen is shaded, and beyond it the curve is dashed. A flag or a code gets bars.
    """
    words = None
    if isinstance(model, TableCnCModel):
        model, series, words = model._inside(series, covariate)
    fitted = fitted_panel(model)
    series = fitted.identity.label(0) if series is None else str(series)
    table = curve(fitted, covariate, series)
    ax = ax or plt.gca()
    seen = table[table["seen"]]
    if len(seen) == len(table):
        names = [words[int(x)] if words and x >= 0 else f"{x:.15g}" for x in table["value"]]
        places = np.arange(len(names))
        ax.bar(places, table["response"])
        ax.set_xticks(places, list(map(_short, names)), **_LITERAL)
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
    forecast step, with both standardised. For a nonlinear model it is estimated by nudging the
    last training window. It shows what predicts, which need not be what causes.
    """
    _check_cluster(model, cluster)
    fitted = fitted_panel(model)
    rows = fitted.clusters.members([cluster])
    as_given = np.argsort(rows)
    names = [fitted.identity.label(row) for row in rows[as_given]]
    if not names:
        raise ValueError(f"Cluster {cluster} has no model: all its series are too short.")
    index = pd.Index(names, name="target")
    columns = pd.Index(names, name="driver")
    return pd.DataFrame(strengths(fitted, cluster)[np.ix_(as_given, as_given)], index, columns)


def plot_influence(model: CnCModel, cluster: int, ax: Axes | None = None) -> Axes:
    """Draw `influence` as a heat map, without each series' effect on itself.

    Above 30 members it shows the 30 with the strongest cross terms.
    """
    table = influence(model, cluster)
    ax = ax or plt.gca()
    values = np.ma.masked_array(table.to_numpy(), np.eye(len(table), dtype=bool))
    strongest = np.maximum(values.filled(0).max(0), values.filled(0).max(1))
    shown = np.sort(np.argsort(-strongest, kind="stable")[:_MOST_TICKS])
    colours = plt.get_cmap("Blues").with_extremes(bad="0.85")
    image = ax.imshow(values[np.ix_(shown, shown)], cmap=colours, vmin=0, vmax=strongest.max() or 1)
    names = [_short(name) for name in table.index[shown]]
    ticks = np.arange(len(shown))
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
