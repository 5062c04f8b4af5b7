"""Zivot (2013). His notes print no estimates, so gretl's for the same model stand in for them."""

from replications.data import read_dated
from replications.montecarlo import Run
from replications.results import Results, Table
from tvpest import GMM
from tvpest.moments import EulerEquation


def euler_equation(run: Run) -> Results:
    """The Euler equation with two lags as instruments, on Hall's (2005) data"""
    data = read_dated("hall_hansen_singleton_monthly.csv", "M")
    model = GMM(EulerEquation(lags=2), weighting="iterated").fit(data)
    found = {
        "Discount": model.params_["discount"],
        "Risk aversion": model.params_["risk_aversion"],
        "J": model.j_test_.statistic,
    }
    rows = {name: {"": value} for name, value in found.items()}
    yield Table("estimates", "Iterated GMM on equal-weighted returns.", rows)
