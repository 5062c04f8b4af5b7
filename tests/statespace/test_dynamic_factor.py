import copy
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from statsmodels.tsa.statespace import dynamic_factor

from tests.helpers import assert_close
from tvpest import DynamicFactor, LinearIV
from tvpest.datasets import make_factors
from tvpest.exceptions import BoundaryWarning, ConvergenceWarning, DataWarning
from tvpest.model_selection import log_score, rolling_forecast

DATA = make_factors(150, n_series=12, n_factors=2, missing=0.15, random_state=0)
ALL = (3 + DATA.X * np.arange(1, 13)).set_axis(pd.period_range("1990-01", periods=150, freq="M"))
ALL.iloc[:30, 0] = ALL.iloc[117:120, 5:] = ALL.iloc[60] = np.nan
X, NEW = ALL[:120], ALL[120:]
quietly = pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")


@pytest.fixture(scope="module")
def model():
    return DynamicFactor(2, ar_order=2, tol=1e-12).fit(X)


@quietly
@estimator_checks.parametrize_with_checks(
    [DynamicFactor(max_iter=20)],
    expected_failed_checks=lambda estimator: {
        "check_methods_sample_order_invariance": "rows are periods",
        "check_methods_subset_invariance": "rows are periods",
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@quietly
@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform_pandas",
    ],
)
def test_names_in_and_out(check):
    getattr(estimator_checks, check)("DynamicFactor", DynamicFactor(max_iter=5))


def in_statsmodels(model):
    """Its shocks have the variance I, so its factors are ours divided by a root of theirs."""
    root = np.linalg.cholesky(model.shock_cov_)
    peer = dynamic_factor.DynamicFactor((X - model.mean_).to_numpy(), 2, 2)
    ar = np.hstack(np.linalg.solve(root, model.ar_ @ root))
    loadings = model.loadings_.to_numpy() @ root
    return peer, np.concatenate([loadings.ravel(), model.noise_variance_, ar.ravel()]), root


def test_filter_smoother_and_forecasts_equal_statsmodels(model):
    peer, params, root = in_statsmodels(model)
    fit = peer.smooth(params, cov_type="none")
    assert_close(model.log_likelihood_, fit.llf)
    assert_close(np.nan_to_num(model.log_density(X)), fit.llf_obs, 1e-7)
    assert_close(model.transform(X), (root @ fit.filtered_state[:2]).T, 1e-7)
    assert_close(model.smooth(), (root @ fit.smoothed_state[:2]).T, 1e-7)
    assert_close(model.fitted_values_ - model.mean_, fit.fittedvalues, 1e-7)
    common = model.inverse_transform(model.smooth()) - model.mean_
    assert_close(common, fit.smoother_results.smoothed_forecasts.T, 1e-7)
    upper = model.forecast(4).xs("upper", axis=1, level=1) - model.mean_
    assert_close(upper, fit.get_forecast(4).conf_int()[:, 12:], 1e-7)


def test_factors_in_another_order_are_refused(model):
    with pytest.raises(ValueError, match="in the order 'factor_0', 'factor_1'"):
        model.inverse_transform(model.filter().iloc[:, ::-1])


def test_em_reaches_the_maximum_of_the_stationary_likelihood(model):
    peer, params, _ = in_statsmodels(model)
    assert np.abs(peer.score(params) * np.maximum(np.abs(params), 1)).max() < 5e-3


@quietly
@pytest.mark.parametrize("seed", range(6))
def test_the_likelihood_never_falls(seed):
    """Short and persistent samples are where the first period's density matters."""
    data = make_factors(25, n_series=5, persistence=0.98, missing=0.3, random_state=seed)
    fit = DynamicFactor(1 + seed % 2, ar_order=1 + seed % 3, max_iter=80, tol=0).fit(data.X)
    assert len(fit.log_likelihoods_) > 10
    assert np.diff(fit.log_likelihoods_).min() > -1e-8


def test_recovery_with_a_fifth_missing():
    data = make_factors(300, n_series=60, missing=0.2, random_state=0)
    fit = DynamicFactor().fit(data.X)
    assert fit.filter()["factor_0"].corr(data.path["factor_0"]) > 0.98
    assert fit.ar_.item() == pytest.approx(0.7, abs=0.1)


def test_the_means_are_at_the_maximum_too(model):
    peer, params, _ = in_statsmodels(model)
    for shift in (np.eye(12)[0], model.loadings_["factor_0"]):
        up, down = (
            peer.clone(peer.endog + h * np.array(shift)).loglike(params) for h in (0.01, -0.01)
        )
        assert abs(up - down) < 1e-4


def test_a_series_seen_only_while_the_factor_is_high_keeps_its_loading():
    data = make_factors(2000, n_series=30, random_state=0)
    factor = data.path["factor_0"]
    short = (factor + 0.3 * np.random.default_rng(1).standard_normal(2000)).where(factor > 0)
    fit = DynamicFactor().fit(data.X.assign(short=short))
    assert fit.loadings_.loc["short"].item() == pytest.approx(1, abs=0.1)
    assert fit.mean_["short"] == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_groups_with_different_spans_share_one_rotation(seed):
    data = make_factors(240, n_series=30, n_factors=2, random_state=seed)
    data.X.iloc[132:, :15] = data.X.iloc[:108, 15:] = np.nan
    fit = DynamicFactor(2).fit(data.X)
    common = fit.inverse_transform(fit.smooth()).to_numpy()
    truth = data.path.to_numpy() @ data.loadings.to_numpy().T
    assert np.corrcoef(common.ravel(), truth.ravel())[0, 1] > 0.85


@quietly
@pytest.mark.parametrize("seed", range(4))
def test_standard_errors_at_a_unit_root(seed):
    data = make_factors(200, n_series=8, random_state=seed)
    fit = DynamicFactor(2, ar_order=3).fit(data.X.assign(year=np.arange(200.0)))
    assert (fit.std_errors_.filter(like="loading") > 0).all()


def test_the_rule_for_signs_and_scale(model):
    loadings = model.loadings_.div(X.std(ddof=0), axis=0).to_numpy()
    gram = loadings.T @ loadings
    assert abs(gram[0, 1]) < 1e-9 < gram[1, 1] < gram[0, 0]
    assert (np.sum(loadings * np.abs(loadings), axis=0) > 0).all()
    far = model.forecast(400).iloc[-1].unstack()
    variance = (model.loadings_**2).sum(axis=1) + model.noise_variance_
    margin = (far["upper"] - far["mean"])[X.columns]
    assert_close(margin, stats.norm.ppf(0.975) * np.sqrt(variance))


@pytest.mark.filterwarnings("ignore:The rows run newest first")
def test_units_and_order_do_not_matter(model):
    factors = np.geomspace(1e-6, 1e6, 12)
    other = DynamicFactor(2, ar_order=2, tol=1e-12).fit((X * factors).iloc[::-1, ::-1])
    assert_close(other.filter()[::-1], model.filter(), 1e-4)
    assert_close(other.loadings_[::-1].div(factors, axis=0), model.loadings_, 1e-4)


@pytest.mark.slow
def test_standard_errors_cover():
    hits, truth = [], make_factors(10, n_series=40, n_factors=2, random_state=0).loadings.to_numpy()
    scale = np.sqrt(1 + np.sum(truth**2, axis=1))[:, None]
    truth = truth @ np.linalg.eigh((truth / scale).T @ (truth / scale))[1][:, ::-1]
    for seed in range(100):
        factors = make_factors(300, n_series=2, n_factors=2, random_state=seed).path.to_numpy()
        noise = np.random.default_rng([seed, 1]).standard_normal((300, 40))
        fit = DynamicFactor(2).fit(factors @ truth.T + noise)
        signs = np.sign(np.sum(fit.loadings_.to_numpy() * truth, axis=0))
        values = np.concatenate([(truth * signs).ravel(), np.ones(40), [0.7, 0, 0, 0.7]])
        hits.append(np.abs(fit.params_ - values) < 1.645 * fit.std_errors_)
    rates = [part.mean() for part in np.split(np.mean(hits, axis=0), [80, 120])]
    assert rates == pytest.approx([0.9] * 3, abs=0.045)
    cov = fit.cov_params_.to_numpy()
    assert_close(cov.diagonal(), fit.std_errors_**2)
    assert np.linalg.eigvalsh(cov)[0] > -1e-8


def test_no_look_ahead_and_new_rows_continue(model):
    whole = model.filter(ALL)
    assert_close(model.transform(NEW), whole[120:])
    assert_close(model.transform(NEW[:9]), whole[120:129])
    assert_close(model.filter(NEW[4:]), model.filter(NEW[4:].reindex(NEW.index))[4:])
    assert not np.allclose(model.filter(NEW, resume=False)[:1], whole[120:121])
    errors = (NEW - model.predict_one_step(NEW)) / X.std(ddof=0)
    assert_close(model.score(NEW), 1 - np.nanmean(errors**2))

    updated = copy.deepcopy(model).update(NEW[:1]).update(NEW[1:])
    pd.testing.assert_frame_equal(updated.filter(), whole)
    assert (model.n_obs_, updated.n_obs_) == (119, 149)
    assert_close(updated.std_errors_, model.std_errors_)
    assert str(updated.forecast(1).index[0]) == "2002-07"
    with pytest.raises(ValueError, match="already seen"):
        updated.update(NEW[-1:])


def test_pipelines_searches_and_rolling_forecasts():
    target = pd.Series(DATA.path["factor_0"].to_numpy(), ALL.index)
    pipeline = make_pipeline(DynamicFactor(2), LinearIV()).set_output(transform="pandas")
    assert pipeline.fit(X, target[:120]).score(NEW, target[120:]) > 0.7
    forecasts = rolling_forecast(pipeline, ALL, target, start=119, refit_every=100)
    assert_close(forecasts["forecast"], pipeline.predict(NEW))
    search = GridSearchCV(
        DynamicFactor(),
        {"n_factors": [1, 2]},
        scoring=log_score,
        cv=TimeSeriesSplit(2, test_size=15),
    )
    assert search.fit(ALL).best_params_ == {"n_factors": 2}


def test_pickle_names_no_private_class(model):
    names = {arg for _, arg, _ in pickletools.genops(pickle.dumps(model)) if isinstance(arg, str)}
    assert {name for name in names if name.startswith("tvpest")} == {"tvpest"}
    assert str(pickle.loads(pickle.dumps(model)).summary()) == str(model.summary())


def test_an_empty_series_is_left_out():
    with pytest.warns(DataWarning, match="Left out.*'late'"):
        fit = DynamicFactor().fit(X.assign(late=np.nan))
    assert_close(fit.transform(NEW.assign(late=9.0)), DynamicFactor().fit(X).transform(NEW))
    with pytest.warns(DataWarning, match="'late', so their results are NaN"):
        assert fit.forecast(1).isna().sum().sum() == 3


def test_doubts():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not DynamicFactor(2, max_iter=1).fit(X).converged_
    with pytest.warns(BoundaryWarning, match="'x1', 'twin' almost exactly"):
        DynamicFactor(2).fit(X.assign(twin=X["x1"]))
    with pytest.warns(DataWarning, match="differenced"):
        DynamicFactor().fit(ALL.add(np.arange(150), axis=0))


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"n_factors": 13}, X, "only 12 series"),
        ({"n_factors": 0}, X, "n_factors"),
        ({"n_factors": 8, "ar_order": 8}, X, "limit is 60"),
        ({"tol": -1}, X, "tol"),
        ({}, X.assign(flat=0.1), "'flat' are constant"),
        ({}, X[:3], "Too few rows"),
        ({}, X["x1"], "two dimensions"),
        ({}, None, "X is required"),
    ],
)
def test_errors(options, data, message):
    with pytest.raises(ValueError, match=message):
        DynamicFactor(**options).fit(data)
