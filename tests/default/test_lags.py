from darts_cnc._default.search import lags_for


def test_auto_lags_are_the_papers_as_far_as_the_history_allows():
    back = [*range(1, 25), *range(168, 192)]
    assert lags_for((24, 168), 700) == sorted(-lag for lag in back)
    assert lags_for((24, 168), 5000) == sorted(-lag for lag in [*back, *range(336, 360)])
    assert lags_for((288, 2016), 2000) == [-26, -25, -24, *range(-14, 0)]
    assert lags_for((12,), 4) == [-1]
