"""Bundled data."""

from importlib import resources

import pandas as pd


def load_us_macro() -> pd.DataFrame:
    """Quarterly US macroeconomic data, 1959Q1 to 2009Q3.

    ============  ==================================================================
    ``realgdp``   Gross domestic product, billions of 2005 dollars at an annual rate
    ``realcons``  Personal consumption, likewise
    ``realinv``   Gross private domestic investment, likewise
    ``realgovt``  Federal consumption and gross investment, likewise
    ``realdpi``   Disposable personal income, likewise
    ``cpi``       Consumer price index at the quarter's end, 1982-84 = 100
    ``m1``        Money stock at the quarter's end, billions of dollars
    ``tbilrate``  Three-month Treasury bill rate, per cent a year
    ``unemp``     Unemployment rate, per cent
    ``pop``       Population at the quarter's end, millions
    ``infl``      400 × the change in log ``cpi``; missing in the first row
    ``realint``   ``tbilrate`` less ``infl``; missing in the first row
    ============  ==================================================================

    The figures are in the public domain. They are those of December 2009 from FRED (Federal
    Reserve Bank of St. Louis) and, for unemployment, the US Bureau of Labor Statistics, as
    compiled by Skipper Seabold for statsmodels.

    Returns
    -------
    pandas.DataFrame
        With a quarterly ``PeriodIndex``.

    Examples
    --------
    >>> from tvpest.datasets import load_us_macro
    >>> load_us_macro().shape
    (203, 12)
    """
    return _read("us_macro.csv", "Q")


def load_nile() -> pd.Series:
    """The yearly flow of the Nile at Aswan, 1871 to 1970, which fell after 1898.

    The figures are in the public domain. They are those of Cobb (1978), as statsmodels
    distributes them.

    Returns
    -------
    pandas.Series
        With a yearly ``PeriodIndex``.

    Examples
    --------
    >>> from tvpest.datasets import load_nile
    >>> len(load_nile())
    100
    """
    return _read("nile.csv", "Y")["volume"]


def _read(name: str, frequency: str) -> pd.DataFrame:
    with resources.files("tvpest.datasets").joinpath(name).open() as file:
        frame = pd.read_csv(file, index_col=0)
    return frame.set_axis(pd.PeriodIndex(frame.index.astype(str), freq=frequency))
