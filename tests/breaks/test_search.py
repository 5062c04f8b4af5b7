"""The dates, against brute force, ruptures and strucchange."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import ruptures

from tests.helpers import assert_close
from tvpest import StructuralBreaks
from tvpest._inference import partitions as _search
from tvpest.datasets import load_nile, make_breaks


def brute_force(Y, moving, fixed, n_breaks, min_rows):
    n = len(Y)

    def criterion(breaks):
        regimes = np.searchsorted(breaks, np.arange(n), "right")[:, None]
        X = np.hstack([*(moving * (regimes == j) for j in range(n_breaks + 1)), fixed])
        errors = Y - X @ np.linalg.lstsq(X, Y, rcond=None)[0]
        return np.linalg.det(errors.T @ errors)

    allowed = [c for c in combinations(range(n), n_breaks) if np.diff([0, *c, n]).min() >= min_rows]
    return list(min(allowed, key=criterion))


def sample(seed, n, n_outcomes):
    """Persistent regressors can stand in for breaks, which couples the regimes strongly."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 2)).cumsum(axis=0)
    Y = rng.standard_normal((n, n_outcomes)) @ rng.standard_normal((n_outcomes,) * 2)
    Y += (np.arange(n) > n // 3)[:, None] + X[:, :1]
    return X, Y, Y[:, 0] if n_outcomes == 1 else Y


@pytest.mark.parametrize("n_breaks", [1, 2, 3])
@pytest.mark.parametrize(("n_moving", "n_outcomes"), [(3, 1), (1, 1), (2, 1), (3, 2), (1, 3)])
def test_equals_brute_force(n_breaks, n_moving, n_outcomes):
    for seed in range(3):
        X, Y, y = sample(seed, 28, n_outcomes)
        model = StructuralBreaks(n_breaks, trim=5, time_varying=["intercept", 0, 1][:n_moving])
        columns = np.hsplit(np.column_stack([np.ones(28), X]), [n_moving])
        assert model.fit(X, y).breaks_.tolist() == brute_force(Y, *columns, n_breaks, 5)
        assert model.is_exact_


@pytest.mark.filterwarnings("ignore:Within their regimes")
def test_dummies_and_calendar_trends_equal_brute_force():
    rng, t = np.random.default_rng(0), np.arange(40.0)
    y = rng.standard_normal(40) + 2 * (t > 22)
    for X, plain in [
        (np.column_stack([t > 30, t == 4]), np.column_stack([t > 30, t == 4])),
        (np.column_stack([1990 + t, (1990 + t) ** 2]), np.column_stack([t, t**2])),
    ]:
        expected = brute_force(y[:, None], np.column_stack([t**0, plain]), X[:, :0], 2, 6)
        assert StructuralBreaks(2).fit(X, y).breaks_.tolist() == expected


@pytest.mark.parametrize("n_outcomes", [1, 2])
def test_the_local_search_finds_the_exhaustive_one_s_dates(n_outcomes, monkeypatch):
    model = StructuralBreaks(trim=0.1, max_breaks=4, time_varying=["intercept"])
    samples = [sample(seed, 70, n_outcomes)[::2] for seed in range(8)]
    exact = [model.fit(*data).criteria_["breaks"].tolist() for data in samples]
    monkeypatch.setattr(_search, "MOST_PARTITIONS", 0)
    assert [model.fit(*data).criteria_["breaks"].tolist() for data in samples] == exact
    assert not model.is_exact_
    assert "better dates may exist" in model.summary().notes[-1]


@pytest.mark.parametrize("cost", ["l2", "linear"])
def test_equals_ruptures(cost):
    data = make_breaks(90, size=0.7, random_state=1)
    X = None if cost == "l2" else data.X
    signal = data.y.to_numpy() if X is None else np.column_stack([data.y, np.ones(90), X])
    peer = ruptures.Dynp(model=cost, min_size=9, jump=1).fit(signal)
    found = StructuralBreaks(trim=9).fit(X, data.y).criteria_["breaks"]
    assert found[1:].tolist() == [tuple(peer.predict(m)[:-1]) for m in range(1, 6)]


def test_a_search_that_rounding_blinds_does_not_claim_to_be_exact():
    data = make_breaks(100, random_state=0)
    model, jump = StructuralBreaks(2, time_varying=["intercept"]), np.arange(100) >= 50
    assert model.fit(data.X, data.y + 1e3 * jump).is_exact_
    assert not model.fit(data.X, data.y + 1e7 * jump).is_exact_


def test_nile_is_as_in_strucchange():
    model = StructuralBreaks().fit(load_nile())
    assert (model.breaks_.tolist(), model.break_dates_.tolist()) == ([28], [pd.Period("1898")])
    assert model.break_intervals().iloc[0].astype(str).tolist() == ["25", "32", "1895", "1902"]


def test_the_real_rate_is_as_in_strucchange(read_reference):
    rate = read_reference("bai_perron_real_rate_quarterly.csv", index_col=0).iloc[:, 0]
    model = StructuralBreaks(trim=15).fit(rate)
    squares = [1214.92, 645.00, 455.95, 445.18, 444.88, 449.64]
    assert_close(model.criteria_["ssr"].round(2), squares)
    assert model.criteria_["breaks"][3] == (24, 47, 79)
    assert model.breaks_.tolist() == [47, 79]
    assert model.break_intervals()[["lower", "upper"]].to_numpy().tolist() == [[39, 49], [77, 81]]


def test_the_great_moderation(read_reference):
    growth = read_reference("us_real_gdp_quarterly_v2019.csv", index_col=0).iloc[:, -1]
    lags = pd.DataFrame({f"lag{i}": growth.shift(i) for i in range(1, 5)})
    model = StructuralBreaks(target="variance").fit(lags, growth)
    assert model.break_dates_.tolist() == [pd.Period("1983Q2")]
    assert model.regime_sigma_[0] > 2 * model.regime_sigma_[1]
