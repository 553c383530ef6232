import io

import matplotlib.pyplot as plt
import numpy as np
import polars as pl
import pytest

from darts_cnc import CnCModel, plotting
from tests import made
from tests.tables import shops

NAMES = [r"$\frac{$ cost", "_<b>&</b>"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("stage", made.STAGES)
def test_influence_shows_who_drives_whom(stage):
    a, b = made.pair(lag=2)
    table = plotting.influence(CnCModel(3, cluster_model=made.STAGES[stage]).fit([a * 100, b]), 0)
    assert table.index.tolist() == table.columns.tolist() == ["a", "b"]
    assert table.loc["b", "a"] == pytest.approx(1, abs=0.05) and table.loc["a", "b"] < 0.2


@pytest.mark.parametrize("samples", [1, 20])
def test_names_are_drawn_as_they_are(samples):
    series = [made.series(one.values(), name) for one, name in zip(made.pair(), NAMES)]
    model = CnCModel(2).fit(series)
    figure, axes = plt.subplots(1, 3)
    assert plotting.plot_map(model, axes[0]) is axes[0]
    plotting.plot_cluster(model, 0, series, model.predict(5, num_samples=samples), axes[1])
    plotting.plot_influence(model, 0, axes[2])
    figure.savefig(io.BytesIO())
    for ax in axes[1:]:
        assert [label.get_text() for label in ax.get_yticklabels()] == NAMES
    assert len(axes[1].lines) == 4 and len(axes[1].collections) == 2 * (samples > 1)


def test_large_panels_and_clusters_stay_readable():
    series = made.panel(200, 60)
    model = CnCModel(3, n_clusters=2).fit(series)
    _, axes = plt.subplots(1, 3)
    points = plotting.plot_map(model, axes[0]).collections[0]
    assert len(points.get_offsets()) == 200 and len(np.unique(points.get_facecolors(), axis=0)) == 2
    assert (
        len(plotting.plot_cluster(model, 1, series, model.predict(3), axes[1]).get_yticks()) == 12
    )
    assert len(plotting.plot_influence(model, 1, axes[2]).get_yticks()) == 30
    with pytest.raises(ValueError, match="from 0 to 1"):
        plotting.plot_influence(model, 2)


@pytest.mark.parametrize("index", [{}, {"freq": 2, "start": 0}, {"freq": "MS"}])
@pytest.mark.parametrize("n", [1, 6])
def test_components_are_stacked_on_the_level(index, n):
    plan = np.random.default_rng(0).random((126, 2))
    series = made.series(made.values(1)[0] + 20 * plan[:120] @ [1, -0.5], NAMES[0], **index)
    model = CnCModel(3).fit(series, future_covariates=made.series(plan, NAMES, **index))
    ax = plotting.plot_components(table := model.components(n), NAMES[0])
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.get_legend().get_texts()][-2:] == NAMES
    assert NAMES[0] in ax.get_title()
    heights = np.sum([bars.datavalues for bars in ax.containers], axis=0)
    np.testing.assert_allclose(table["level"] + heights, table["forecast"], rtol=0.01)
    with pytest.raises(ValueError, match="no series 'b'"):
        plotting.plot_components(table, "b")
    with pytest.raises(ValueError, match="must be the table"):
        plotting.plot_components(model)


@pytest.mark.parametrize("levels", [None, [0.9], [0.1, 0.5, 0.9]])
def test_components_show_the_history_and_the_interval_and_keep_their_legend_inside(levels):
    plan, names = np.random.default_rng(0).random((126, 6)), [f"{'long ' * 9}{k}" for k in range(6)]
    series = made.series(made.values(1)[0] + 20 * plan[:120].sum(1))
    model = CnCModel(3, quantiles=levels).fit(series, future_covariates=made.series(plan, names))
    ax = plotting.plot_components(table := model.components(6, history=20))
    ax.figure.savefig(io.BytesIO())
    np.testing.assert_array_equal(ax.lines[0].get_ydata()[:20], series.values()[-20:, 0])
    assert len(ax.collections) == bool(levels) and len(ax.containers[0]) == 26
    if levels:
        assert (
            ax.collections[0].get_paths()[0].vertices[:, 1].max() == table["forecast_q0.900"].max()
        )
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.contains(*legend.min) and ax.bbox.contains(*legend.max)
    assert ax.transData.transform((0, table["actual"].max()))[1] < legend.y0


@pytest.mark.parametrize("convert", [lambda table: table, pl.from_pandas])
def test_a_table_models_series_are_named_by_their_ids(convert):
    history, plans = map(convert, shops.split(shops.shops()))
    parts = (model := shops.model().fit(history)).components(3, history, plans, history=4)
    ax = plotting.plot_components(parts, (10, "i0"))
    assert ax.get_title().endswith("10, i0") and ax.lines[0].get_ydata()[:4].min() > 800
    ax = plotting.plot_effect(model, "deal", (10, "i0"), plt.figure().gca())
    assert [one.get_text() for one in ax.get_xticklabels()] == ["bogo", "none", "sign"]
    np.testing.assert_allclose(ax.containers[0].datavalues, [2100, 1050, 1050], rtol=0.1)
