import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import assert_close
from tvpest import AtkesonOhanian
from tvpest.datasets import load_us_macro
from tvpest.exceptions import IdentificationWarning
from tvpest.model_selection import forecast_errors, rolling_forecast

CPI = load_us_macro()["infl"]
Z = stats.norm.ppf(0.975)


@pytest.mark.parametrize("window", [1, 4, 12])
def test_is_the_mean_of_the_last_observations(window):
    y = CPI.mask(np.isin(np.arange(len(CPI)), [20, 21, 90]))
    model, trend = AtkesonOhanian(window=window).fit(y), y.dropna().rolling(window).mean()
    trend = trend.reindex(y.index).ffill()
    assert_close(model.filter()["trend"], trend)
    assert_close(model.fitted_values_, trend.shift())
    assert_close(model.forecast(3)["mean"], trend.iloc[-1])
    assert_close(model.params_["sigma"] ** 2, np.mean(model.residuals_**2))


def test_intervals_and_densities_come_from_past_errors():
    model, trend = AtkesonOhanian().fit(CPI), CPI.rolling(4).mean()
    for target, outcomes in [("point", CPI), ("average", CPI.rolling(6).mean())]:
        mean, _, upper = model.forecast(6, target=target).iloc[-1]
        assert_close(upper - mean, Z * np.mean((outcomes - trend.shift(6)) ** 2) ** 0.5)
    mean, _, upper = model.forecast(6).iloc[-1]
    later = pd.Series([1.0], [CPI.index[-1] + 6])
    assert_close(model.log_density(later), stats.norm.logpdf(1, mean, (upper - mean) / Z))
    far = model.forecast(800).eval("upper - mean").to_numpy()
    assert_close(far[799], 2 * far[199])


@pytest.mark.slow
def test_the_standard_error_of_sigma():
    rng = np.random.default_rng(0)
    fits = [AtkesonOhanian().fit(rng.standard_normal(240)) for _ in range(100)]
    sigmas, errors = np.transpose([(f.params_.iloc[0], f.std_errors_.iloc[0]) for f in fits])
    assert_close(sigmas.mean(), np.sqrt(1.25), 0.01)
    assert 0.8 < errors.mean() / sigmas.std() < 1.2


def test_table_2_2(core_inflation):
    for h, rmse in {4: 0.410, 8: 0.482, 12: 0.599}.items():
        model, y = AtkesonOhanian(window=h), core_inflation(2016)
        forecasts = rolling_forecast(
            model, None, y, start="1989Q4", horizons=h, target="average", refit_every=200
        )
        assert abs(forecast_errors(forecasts)["rmse"][h] - rmse) < 5e-4


def test_bad_windows():
    with pytest.warns(IdentificationWarning, match="no standard error"):
        assert AtkesonOhanian(window=2).fit([1, 3, 2]).std_errors_.isna().all()
    with pytest.raises(ValueError, match="window must be an integer"):
        AtkesonOhanian(window=0).fit(CPI)
    with pytest.raises(ValueError, match="window=12 needs at least 13"):
        AtkesonOhanian(window=12).fit(CPI[:13])
