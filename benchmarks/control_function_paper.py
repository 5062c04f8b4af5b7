"""Tables 3.1 to 3.3 and the power curves of Hwu (2018). Saves power_curves.png."""

import warnings

import numpy as np
import pandas as pd
from common import ROLES, read_reference, replicate, run_studies, show
from matplotlib import pyplot as plt

from tvpest import ControlFunctionIV, LinearIV
from tvpest.datasets import make_control_function
from tvpest.exceptions import TvpestWarning

#: Table 3.1: the design, its arguments, and the published means and standard deviations.
PANELS = [
    (1, {"slope": 1, "control": 0.9}, [(1.002, 0.052), (0.907, 0.165)]),
    (1, {"slope": 2, "control": 0.5}, [(2.002, 0.057), (0.503, 0.173)]),
    (
        2,
        {"slope": 1, "control": 0.5, "control_persistence": 0.1},
        [(0.995, 0.069), (0.476, 0.199), (0.097, 0.082)],
    ),
    (
        2,
        {"slope": 2, "control": 0.05, "control_persistence": 0.3},
        [(1.999, 0.059), (0.037, 0.154), (0.251, 0.097)],
    ),
]
#: Table 3.2: cases 1 and 2, and GMM.
PUBLISHED = {
    "AUL": (0.01, 0.03, 0.16),
    "CAN": (0.15, 0.12, 0.26),
    "FR": (0.05, 0.03, 0.06),
    "GER": (0.09, 0.05, 0.10),
    "ITA": (0.07, 0.04, 0.08),
    "JAP": (0.07, 0.08, 0.12),
    "NTH": (0.11, 0.06, 0.13),
    "SWD": (0.04, 0.04, 0.04),
    "SWT": (0.08, 0.06, 0.09),
    "UK": (0.16, 0.08, 0.16),
    "USA": (0.10, 0.09, 0.18),
}
INSTRUMENTS = ["z1", "z2", "z3", "z4"]
TESTS = ["ar", "lm", "clr"]
SLOPES = np.linspace(-0.4, 0.4, 17)


def estimates(seed, design, truth):
    data = make_control_function(design, **truth, random_state=seed)
    model = ControlFunctionIV(**ROLES, case=design).fit(data.X, data.y)
    found, errors = model.params_[1:].to_numpy(), model.std_errors_[1:].to_numpy()
    covers = abs(found - list(truth.values())) <= 1.96 * errors
    return dict(zip(truth, found, strict=True)) | dict(enumerate(covers))


def table_1(count):
    """Table 3.1: estimates at T=200"""
    rows = {}
    for design, truth, published in PANELS:
        results = replicate(estimates, count, design, truth)
        for i, (name, (mean, sd)) in enumerate(zip(truth, published, strict=True)):
            rows[design, name, truth[name]] = {
                "mean": results[name].mean(),
                "sd": results[name].std(),
                "covers": results[i].mean(),
                "published mean": mean,
                "published sd": sd,
            }
    show(rows)


def countries():
    """Consumption growth on the real stock return, with twice-lagged instruments."""
    for country, rows in read_reference("yogo2004_eis_quarterly.csv").groupby("country"):
        rows = rows.set_index("quarter")
        yield country, rows[["rr", *INSTRUMENTS]], rows["dc"]


def table_2(_):
    """Table 3.2: the elasticity of intertemporal substitution"""
    rows = {}
    for country, X, y in countries():
        fits = [ControlFunctionIV(instruments=INSTRUMENTS, case=case).fit(X, y) for case in (1, 2)]
        fits += [LinearIV(instruments=INSTRUMENTS, method=m).fit(X, y) for m in ("gmm", "2sls")]
        alone = ControlFunctionIV().fit(X[["rr"]], y)
        names = ["case 1", "case 2", "GMM", "2SLS", "no instruments"]
        rows[country] = {
            **{name: fit.params_["rr"] for name, fit in zip(names, [*fits, alone], strict=True)},
            **dict(
                zip(
                    ["published 1", "published 2", "published GMM"], PUBLISHED[country], strict=True
                )
            ),
            "strength": fits[0].identification_strength_,
            "strength, no instruments": alone.identification_strength_,
        }
    show(rows, 2)


def table_3(_):
    """Table 3.3: its 95% confidence sets"""
    rows = {}
    for country, X, y in countries():
        rows[country] = {}
        for case in (1, 2):
            model = ControlFunctionIV(instruments=INSTRUMENTS, case=case).fit(X, y)
            rows[country][f"case {case}"] = "[{:.2f}, {:.2f}]".format(*model.conf_int().loc["rr"])
        model = LinearIV(instruments=INSTRUMENTS, cov="unadjusted").fit(X, y)
        rows[country] |= {test: f"{model.confidence_set(test):.2f}" for test in TESTS}
    show(rows)


def rejections(seed, design):
    """Of a zero slope. Adding a multiple of x to y shifts every estimate by as much."""
    data = make_control_function(design, slope=0, random_state=seed)
    ours = ControlFunctionIV(**ROLES, case=design).fit(data.X, data.y)
    robust = LinearIV(**ROLES, cov="unadjusted").fit(data.X, data.y)
    row = {}
    for slope in SLOPES:
        row["Control function", slope] = (
            abs(ours.params_["x"] + slope) > 1.96 * ours.std_errors_["x"]
        )
        row["AR, LM and CLR", slope] = robust.coefficient_test(-slope).pvalue < 0.05
    return row


def power_curves(count):
    """Figures 3.1 and 3.2: how often a zero slope is rejected at 5%"""
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    for design, ax in zip((1, 2), axes, strict=True):
        rates = replicate(rejections, count, design).mean()
        rates = rates.set_axis(pd.MultiIndex.from_tuples(rates.index)).unstack(0)
        rates.plot(ax=ax, title=f"Design {design}", xlabel="True slope", ylabel="Rejection rate")
        ax.legend(loc="center left", fontsize="small", frameon=False)
        show(rates.set_axis(rates.index.to_numpy().round(2)))
    figure.savefig("power_curves.png", dpi=120)


if __name__ == "__main__":
    warnings.simplefilter("ignore", TvpestWarning)
    run_studies([table_1, table_2, table_3, power_curves], __doc__, replications=1000)
