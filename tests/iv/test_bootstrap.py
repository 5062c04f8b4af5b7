import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_close, drifting
from tvpest import IVScoreFilter
from tvpest.datasets import make_gamm_regression, make_iv_score
from tvpest.iv._score.fit import bootstrap as _bootstrap


def fit(data, **settings):
    return IVScoreFilter(instruments=["z"], **settings).fit(data.X, data.y)


@pytest.mark.slow
def test_bands_cover_the_true_path():
    full, narrow = [], []
    for seed in range(20):
        data = make_iv_score(n_periods=500, random_state=seed)
        model = fit(data)
        for shares, flag in ((full, True), (narrow, False)):
            band = model.confidence_bands(0.8, 40, tracking_error=flag)["x"]
            shares.append(data.path["x"].between(band["lower"], band["upper"]).mean())
    assert abs(np.mean(full) - 0.8) < 0.07
    assert np.mean(narrow) < np.mean(full) - 0.1


def test_bands_redo_the_first_stage():
    # Here the first stage is nine tenths of the slope's variance, which the sandwich knows.
    data = make_iv_score(n_periods=2000, random_state=0)
    data.y -= data.path["x"] * data.X["x"]
    model = fit(data, time_varying=[])
    band = model.confidence_bands(0.68, 400)["x"].iloc[0]
    assert_close((band["upper"] - band["lower"]) / 2 / model.std_errors_["x"], 1, 0.08)


def test_tracking_variance_is_the_kalman_filters():
    rng = np.random.default_rng(0)
    level = pd.Series(rng.standard_normal(50_000)).ewm(alpha=0.1, adjust=False).mean() * 3
    model = IVScoreFilter().fit(level + rng.standard_normal(50_000))
    riccati = 0.09
    for _ in range(200):
        riccati = 0.81 * riccati / (1 + riccati) + 0.09
    variance = (
        _bootstrap.tracking_variance(model._likelihood(), model._estimation.point)
        * model._model.units.y**2
    )
    np.testing.assert_allclose(variance, riccati, rtol=0.06)


@pytest.mark.slow
def test_bands_follow_the_rows_seen_however_the_work_is_split(monkeypatch):
    X, y = drifting()
    y.iloc[[0, 1, 50]] = np.nan
    model = IVScoreFilter(endog=["x"], instruments=["z1", "z2"]).fit(X[:120][::-1], y[:120][::-1])
    before = model.confidence_bands(n_boot=30)
    after = model.update(X[120:], y[120:]).confidence_bands(n_boot=30)
    path = model.filter()
    assert after.index.equals(path.index)
    assert_close(after[:120], before)
    assert all(path[name].between(*after[name].T.to_numpy()).all() for name in path)
    assert not np.allclose(model.confidence_bands(n_boot=30, random_state=1), after)
    monkeypatch.setattr(_bootstrap, "_BLOCK_SIZE", 1000)
    assert_close(model.confidence_bands(n_boot=30, n_jobs=2, verbose=True), after)


@pytest.mark.slow
def test_time_variation_test_has_size_and_power():
    pvalues = [
        fit(make_gamm_regression(150, state_variance=0, random_state=seed))
        .time_variation_test(19, method="lr", random_state=seed)
        .pvalue
        for seed in range(100)
    ]
    assert 0.08 <= np.mean(np.array(pvalues) <= 0.2) <= 0.32  # three standard errors

    data = make_iv_score(n_periods=200, random_state=0)
    model, constant = fit(data), fit(data, time_varying=[])
    test = model.time_variation_test(49, method="lr")
    assert (test.pvalue, test.df) == (0.02, None)
    assert_close(test.statistic, 2 * (model.log_likelihood_ - constant.log_likelihood_))
    with pytest.raises(ValueError, match="nothing to test"):
        constant.time_variation_test()


@pytest.mark.parametrize(
    "arguments", [{"level": 1}, {"n_boot": 1}, {"n_boot": 10**9}, {"random_state": "a"}]
)
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        fit(make_iv_score(n_periods=100, random_state=0)).confidence_bands(**arguments)
