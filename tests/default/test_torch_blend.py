"""Networks and pretrained models inside the default."""

import dask.dataframe as dd
import numpy as np
import pytest
from darts import TimeSeries
from darts.models import Chronos2Model, NLinearModel, RNNModel, TiDEModel
from darts.utils.likelihood_models.torch import (
    GaussianLikelihood,
    NegativeBinomialLikelihood,
    QuantileRegression,
)
from pytorch_lightning.callbacks import EarlyStopping

from darts_cnc import CnCModel
from darts_cnc._runtime import memory
from darts_cnc._wrapped import deep
from darts_cnc.distributed import DistributedCnCModel
from tests import made, tiny
from tests.default.blend_panels import folded, one_step_errors
from tests.distributed import tables
from tests.made import assert_same

pytestmark = pytest.mark.torch
SERIES = made.rows(folded(6, 200))
TRAIN = [one[:-20] for one in SERIES]
LABELS = [0, 0, 0, 1, 1, 1]
FAST = {"batch_size": 128, "optimizer_kwargs": {"lr": 0.02}, "random_state": 0}


def test_a_network_learns_what_the_default_cannot(tmp_path):
    tide = TiDEModel(2, 1, hidden_size=32, dropout=0, n_epochs=12, **FAST)
    model = CnCModel(3, cluster_model=tide, blend="auto").fit(TRAIN)
    errors = [one_step_errors(one, SERIES, 20).mean() for one in (model, CnCModel(3).fit(TRAIN))]
    assert errors[0] < 0.85 * errors[1] and tide.model is None
    model.save(tmp_path / "model.pkl")
    assert CnCModel.load(tmp_path / "model.pkl", trusted=True).predict(3) == model.predict(3)


@pytest.mark.parametrize(
    "likelihood",
    [QuantileRegression([0.05, 0.5, 0.95]), GaussianLikelihood(), NegativeBinomialLikelihood()],
)
def test_a_likelihood_gives_one_forecast_beyond_its_chunk(likelihood):
    inner = NLinearModel(4, 2, likelihood=likelihood, normalize=False, n_epochs=1, **FAST)
    model = CnCModel(3, cluster_model=inner, blend=0.1, quantiles=[0.1, 0.9]).fit(TRAIN)
    low, high = made.quantiles(model, 5)
    assert model.predict(5) == model.predict(5) and (low < high).all()


def test_a_recurrent_network_runs_with_covariates_that_only_the_default_reads():
    flags = made.series(np.arange(220) % 5 == 0, "promotion").astype(float)
    inner = RNNModel(4, training_length=6, n_epochs=1, **FAST)
    model = CnCModel(3, cluster_model=inner, blend=0.5).fit(TRAIN, future_covariates=flags)
    assert made.finite(model.predict(5)) and "promotion" in model.components(2)


def test_validation_series_can_stop_the_training():
    stop = {"callbacks": [EarlyStopping("val_loss", min_delta=1e9, patience=1)]}
    inner = NLinearModel(4, 1, n_epochs=10_000, pl_trainer_kwargs=stop, **FAST)
    model = CnCModel(3, cluster_model=inner, blend=0.5).fit(TRAIN, val_series=SERIES)
    assert model._fitted.stage.other.model.model.epochs_trained == 2


def test_a_pretrained_model_reads_a_clusters_members_together(chronos):
    def moved(**how):
        model = CnCModel(3, clusterer=LABELS, **how).fit(TRAIN)
        other = [made.changed(TRAIN[0], np.s_[-30:-10], 24.0), *TRAIN[1:]]
        return np.abs(made.array(model.predict(4, other)) - made.array(model.predict(4))).max(1)

    assert moved()[1:].max() < 1e-9
    found = moved(cluster_model=Chronos2Model((1, 64), 4, **chronos), blend=0.5)
    assert found[:3].min() > 1e-4 > 10 * found[3:].max()


def test_skipping_the_padding_of_a_short_history_changes_nothing(chronos):
    base = deep.loaded(Chronos2Model((1, 256), 4, **chronos)).model
    short = TimeSeries.from_values(folded(1, 45)[0].astype("float32"))
    whole, cut = deep.twin(base), deep.twin(base, steps=45)
    with deep.quietly(base):
        assert_same(cut.predict(4, short), whole.predict(4, short), 1e-5)
    assert (cut.input_chunk_length, whole.input_chunk_length) == (64, 256)


def test_a_pretrained_model_is_loaded_and_saved_once(chronos, tmp_path, monkeypatch):
    inner, table = Chronos2Model((1, 64), 4, **chronos), tables.as_table(TRAIN)
    model = CnCModel(3, n_clusters=3, cluster_model=inner, blend=0.5, quantiles=[0.9])
    model.fit(tables.in_memory(table, "D")).save(tmp_path / "model.pkl")
    assert 1 < (tmp_path / "model.pkl").stat().st_size / tiny.size(chronos) < 1.4
    loaded = CnCModel.load(tmp_path / "model.pkl", trusted=True)
    np.testing.assert_array_equal(made.quantiles(loaded, 6), made.quantiles(model, 6))

    loads = []  # The check precedes each one.
    monkeypatch.setattr(deep, "check_weights", lambda *_: loads.append(1))
    model.fit(tables.in_memory(table, "D"))
    assert not loads
    DistributedCnCModel(model).fit(dd.from_pandas(table, 3)).save(tmp_path / "folder")
    sizes = [path.stat().st_size for path in (tmp_path / "folder").rglob("*.pkl")]
    assert len(loads) == 1 and len(sizes) > 3 and 1 < sum(sizes) / tiny.size(chronos) < 1.6
    got = DistributedCnCModel.load(tmp_path / "folder", trusted=True).predict(6).compute()
    expected = made.array(model.predict(6)).ravel()
    np.testing.assert_allclose(got.sort_values(["id", "time"])["value"], expected, 1e-5)


def test_a_pretrained_model_takes_gaps_short_series_and_new_ones(chronos):
    series = [
        TRAIN[0][-3:],
        made.changed(TRAIN[1], np.s_[-9:-1], np.nan),
        TRAIN[2][:-7],
        *TRAIN[3:],
    ]
    model = CnCModel(3, cluster_model=Chronos2Model(64, 4, **chronos), blend=0.5)
    with made.warnings_as("ignore"):
        assert made.finite(model.fit(series).predict(9))
        assert made.finite(model.predict(2, [made.series(folded(1, 20)[0], "new")]))
        assert made.finite(model.predict(2, num_samples=3))


def test_a_pretrained_model_can_be_fine_tuned(chronos, monkeypatch):
    tuned = Chronos2Model(16, 4, enable_finetuning=True, n_epochs=1, **chronos, **FAST)
    frozen, changed = (
        made.array(CnCModel(3, cluster_model=one, blend=1).fit(TRAIN).predict(4))
        for one in (Chronos2Model(16, 4, **chronos), tuned)
    )
    assert np.abs(frozen - changed).max() > 0.01
    monkeypatch.setattr(memory, "_ALWAYS_TRIED", 0)
    monkeypatch.setattr(memory, "_rooms", lambda: [3 * tiny.size(chronos)])
    with pytest.raises(ValueError, match="weights of Chronos2Model would need"):
        CnCModel(3, cluster_model=tuned, blend=1).fit(TRAIN)


def test_the_published_chronos_finds_a_cycle_that_the_default_does_not_look_for():
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("amazon/chronos-2", "model.safetensors", etag_timeout=5)
    except OSError as error:
        pytest.skip(f"Chronos-2 cannot be downloaded: {type(error).__name__}")
    rng = np.random.default_rng(0)
    cycles = [np.resize(rng.standard_normal(period), 140) for period in (9, 11, 13)]
    series = made.rows(20 + 3 * np.array(cycles) + 0.2 * rng.standard_normal((3, 140)))
    errors = []
    for how in ({}, {"cluster_model": Chronos2Model((1, 128), 8), "blend": "auto"}):
        forecasts = CnCModel(3, **how).fit([one[:-8] for one in series]).predict(8)
        errors.append(np.mean([made.error(one, s) for one, s in zip(forecasts, series)]))
    assert errors[1] < 0.6 * errors[0]


@pytest.mark.parametrize("constant", [0.0, 7.3])
def test_a_constant_series_does_not_widen_the_intervals_of_others(chronos, constant):
    """Its scale is zero, so the model's rounding errors would count as huge ones."""
    values = folded(6, 200)
    values[0] = constant
    widths = []
    for how in ({}, {"cluster_model": Chronos2Model((1, 64), 4, **chronos), "blend": 0.1}):
        model = CnCModel(3, clusterer=LABELS, quantiles=[0.1, 0.9], **how).fit(made.rows(values))
        low, high = made.quantiles(model, 4)
        widths.append((high - low)[1:])
    np.testing.assert_allclose(widths[1], widths[0], rtol=0.2)
