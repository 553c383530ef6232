"""Saving a distributed model to a local folder, and to a store without atomic writes."""

import itertools
from contextlib import suppress

import dask
import dask.dataframe as dd
import pytest
from fsspec.core import url_to_fs

from darts_cnc import CnCModel
from darts_cnc.distributed import DistributedCnCModel, _store
from tests import made
from tests.distributed.tables import as_table


@pytest.fixture(params=["local", "memory"])
def url(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with dask.config.set(scheduler="synchronous"):
        yield "folder" if request.param == "local" else f"memory://{tmp_path.name}/folder"


def model_of(seed):
    model = CnCModel(2, n_clusters=2, cluster_model="LinearRegressionModel")
    return DistributedCnCModel(model).fit(dd.from_pandas(as_table(made.panel(seed=seed)), 2))


def answer(model):
    return model.predict(1).compute()["value"].tolist()


def test_a_model_replaces_the_last_one_where_the_url_says(url, tmp_path):
    for model in map(model_of, range(2)):
        model.save(url)
    system, path = url_to_fs(url)
    assert answer(DistributedCnCModel.load(url)) == answer(model) and len(system.ls(path)) == 2
    assert any(tmp_path.iterdir()) == (url == "folder")
    system.pipe_file(f"{path}/manifest.pkl", b"")
    with pytest.raises(ValueError, match="damaged"):
        DistributedCnCModel.load(url)
    model.save(url)
    assert answer(DistributedCnCModel.load(url)) == answer(model)


@pytest.mark.parametrize("torn", [False, True])
def test_an_interrupted_save_leaves_the_old_model_or_the_new(url, torn, monkeypatch):
    """Each save starts from what the last interruption has left."""
    models, seen = [model_of(seed) for seed in range(2)], set()
    answers, held = list(map(answer, models)), 0
    models[held].save(url)

    def failing(method, steps):
        def stand_in(place, *arguments):
            result = method(place, *arguments)
            if next(steps) == 0:
                if torn and arguments:
                    place.system.pipe_file(place.path, place.system.cat_file(place.path)[:99])
                raise KeyboardInterrupt
            return result

        return stand_in

    for step in [*range(9), *range(8, -1, -1)]:
        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            steps = itertools.count(step, -1)
            for name in "write", "remove":
                patch.setattr(_store._Place, name, failing(getattr(_store._Place, name), steps))
            models[1 - held].save(url)
        now = answers.index(answer(DistributedCnCModel.load(url)))
        seen.add(now == held)
        held = now
    assert seen == {True, False}
