"""The tests' limit distributions, against published tables, closed forms and plain simulation."""

import numpy as np
import pytest
from scipy import special, stats

from tests.helpers import assert_close
from tvpest._inference.instability import summarise
from tvpest._inference.limits import critical_value, pvalue

KINDS = ["sup", "mean", "exp", "nyblom"]


@pytest.mark.parametrize(
    ("df", "trim", "published"),
    [
        (1, 0.05, [8.13, 9.71, 13.17]),
        (1, 0.15, [7.12, 8.68, 12.16]),
        (1, 0.25, [6.35, 7.87, 11.28]),
        (2, 0.15, [10.00, 11.72, 15.56]),
        (3, 0.05, [13.46, 15.36, 19.28]),
        (3, 0.25, [11.32, 13.18, 17.13]),
        (10, 0.15, [24.8, 27.1, 32.3]),
    ],
)
def test_critical_values_are_those_of_andrews_2003(df, trim, published):
    """His maximum is over a grid of 3,600 points, and so a little below the limit."""
    ratios = np.array([critical_value("sup", p, df, trim) for p in (0.9, 0.95, 0.99)]) / published
    assert ((ratios > 1) & (ratios < 1.03)).all()


@pytest.mark.parametrize("x", [0.03, 0.2, 0.461, 1.5])
def test_nyblom_with_one_restriction_is_cramer_von_mises(x):
    k = np.arange(30)
    z = (4 * k + 1) ** 2 / (16 * x)
    terms = np.abs(special.binom(-0.5, k)) * np.sqrt(4 * k + 1) * np.exp(-z) * special.kv(0.25, z)
    assert pvalue("nyblom", x, 1, 0) == pytest.approx(1 - terms.sum() / np.pi / x**0.5, rel=1e-3)


@pytest.mark.parametrize("x", [0.1, 1, 8])
def test_nyblom_with_two_has_kolmogorov_s_series(x):
    assert pvalue("nyblom", x, 2, 0) == pytest.approx(special.kolmogorov(np.pi * x**0.5 / 2), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("df", "trim"), [(1, 0.15), (4, 0.3)])
def test_against_simulated_bridges(df, trim):
    n, rng = 500, np.random.default_rng(0)
    fractions = np.arange(1, n + 1) / n
    walks = (rng.standard_normal((6000, n)).cumsum(axis=1) / n**0.5 for _ in range(df))
    squares = sum((walk - fractions * walk[:, -1:]) ** 2 for walk in walks)
    inside = (fractions >= trim) & (fractions <= 1 - trim)
    wald = squares[:, inside] / (fractions * (1 - fractions))[inside]
    for kind in KINDS:
        draws = summarise(kind, squares if kind == "nyblom" else wald)
        if kind == "sup":  # a grid misses the peak by a known amount (Siegmund 1985)
            peaks = fractions[inside][wald.argmax(axis=1)]
            draws = (np.sqrt(draws) + 0.5826 / np.sqrt(n * peaks * (1 - peaks))) ** 2
        for p in (0.5, 0.1, 0.02):
            found = np.mean(draws > critical_value(kind, 1 - p, df, trim))
            assert abs(found - p) < 4 * np.sqrt(p * (1 - p) / 6000), (kind, p)


@pytest.mark.parametrize("x", [40, 200])
def test_the_far_tail_of_sup_is_delong_s(x):
    expected = 2 * x * stats.chi2.pdf(x, 3) * ((1 - 3 / x) * np.log(0.85 / 0.15) + 2 / x)
    assert pvalue("sup", x, 3, 0.15) == pytest.approx(expected, rel=0.01, abs=0)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_one_date_is_chi_square(kind):
    for x in (2, 12, 60):
        statistic, expected = x / 2 if kind == "exp" else x, stats.chi2.logsf(x, 2)
        assert_close(np.log(pvalue(kind, statistic, 2, 0.5)), expected)
        assert np.log(pvalue(kind, statistic, 2, 0.49999)) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("df", [1, 40])
def test_pvalues_fall_from_one_to_zero(kind, df):
    values = [pvalue(kind, x, df, 0.15) for x in [0, *np.geomspace(1e-4, 1e7, 40), 1e20]]
    assert (values[0], values[-1]) == (1, 0)
    assert (np.diff(values) < 1e-5).all()
