"""The reference data, which are not bundled: what each file holds, and reading it."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd


class MissingDataError(Exception):
    """A reference file is absent, so that its studies are skipped."""


class Source(NamedTuple):
    columns: str  #: separated by spaces, with the index first
    content: str
    origin: str
    where: str


_BEA = "US Bureau of Economic Analysis"
FILES = {
    "fulton_fish_daily.csv": Source(
        "date log_quantity log_price stormy",
        "Whiting sold on 111 days, and a dummy for storms at sea",
        "Graddy (1995)",
        "`Fulton` in the R package ForwardSearch",
    ),
    "us_consumption_income_quarterly_v2016.csv": Source(
        "quarter real_cons_per_capita real_dpi_per_capita",
        "Real nondurables and services, each deflated by its own price, and real disposable "
        "income, both per head and from 1976 or earlier",
        f"{_BEA} (November 2016)",
        "PCND, PCESV, DNDGRD3Q086SBEA, DSERRD3Q086SBEA, B230RC0Q173SBEA and A229RX0Q048SBEA on "
        "ALFRED, FRED's archive of vintages",
    ),
    "ccapm_quarterly.csv": Source(
        "quarter cons_growth inflation tbill small_low small_mid small_high big_low big_mid "
        "big_high",
        "Gross quarterly rates from 1947Q2: real nondurables and services per head, their "
        "deflator, and returns divided by that inflation. The bill earns the quarter's mean rate "
        "÷ 400, and the portfolios' months are compounded",
        f"{_BEA} (August 2021); Federal Reserve Board; Kenneth R. French (February 2020)",
        "NIPA tables 2.1, 2.3.4 and 2.3.5; TB3MS on FRED; the value-weighted `6_Portfolios_2x3` "
        "in French's Data Library",
    ),
    "ff6_portfolios_monthly.csv": Source(
        "month small_low small_mid small_high big_low big_mid big_high",
        "Returns in per cent on six portfolios sorted by size and book-to-market, 1926-07 to "
        "2020-02",
        "Kenneth R. French (February 2020)",
        "The value-weighted `6_Portfolios_2x3` in French's Data Library",
    ),
    "us_indpro_monthly_v2017.csv": Source(
        "month growth usrec",
        "100 × the change in log industrial production, 1947-01 to 2017-01, and 1 in a recession",
        "Federal Reserve Board (February 2017, and November 2015 before 1959); NBER",
        "INDPRO on ALFRED; USREC on FRED",
    ),
    "us_core_pce_quarterly_v2016.csv": Source(
        "quarter inflation",
        "400 × the change in the log of the quarter's mean core PCE price index, from 1959",
        f"{_BEA} (12 August 2016)",
        "PCEPILFE on ALFRED",
    ),
    "us_core_pce_quarterly_v2026.csv": Source(
        "quarter inflation", "The same, to 2026Q1", f"{_BEA} (mid-2026)", "PCEPILFE on FRED"
    ),
    "us_core_pce_monthly_v2026.csv": Source(
        "month core_pce_index", "The index, from 1959", f"{_BEA} (mid-2026)", "PCEPILFE on FRED"
    ),
    "yogo2004_eis_quarterly.csv": Source(
        "country quarter dc rr rrf z1 z2 z3 z4",
        "Eleven countries, stacked and named as in Table 3.2: log consumption growth, real stock "
        "and bill returns, and four instruments lagged twice",
        "Yogo (2004)",
        "`empirical_applications/yogo2004/data` in the GitHub repository "
        "stuart-lane/LaneWindmeijer-Replication",
    ),
    "us_real_gdp_quarterly_v2019.csv": Source(
        "quarter growth",
        "400 × the change in log real GDP, 1947 to 2019Q3, as the last column",
        f"{_BEA} (2019)",
        "GDPC1 on ALFRED",
    ),
    "sw1998_gdp_growth_quarterly.csv": Source(
        "quarter gdp_per_capita_growth",
        "400 × the change in log real GDP per head, 1947Q2 to 1995Q4",
        "Stock and Watson (1998)",
        "`_data/SW98.inputs/Gy_data.txt` in the GitHub repository 4db83/SW1998",
    ),
    "sw1998_table3_lookup.csv": Source(
        "lambda L MW EW QLR",
        "The medians of four stability statistics, for λ from 0 to 30",
        "Stock and Watson (1998)",
        "Table 3 of that paper",
    ),
    "hall_hansen_singleton_monthly.csv": Source(
        "month consrat ewr",
        "Gross real consumption growth and equal-weighted return, 1959-02 to 1997-12",
        "Hall (2005)",
        "`hall.gdt`, which comes with gretl",
    ),
    "us_zero_yields_monthly.csv": Source(
        "month r1",
        "The one-month yield in per cent, 1946-12 to 1991-02",
        "McCulloch and Kwon (1993)",
        "`Irates` in the R package Ecdat",
    ),
    "bai_perron_real_rate_quarterly.csv": Source(
        "quarter real_rate",
        "The US real interest rate, 1961Q1 to 1986Q3",
        "Bai and Perron (2003)",
        "`RealInt` in the R package strucchange",
    ),
}


def read_reference(name: str, **options: Any) -> pd.DataFrame:
    """One of `FILES`, from the folder that TVPEST_DATA names. Options go to ``read_csv``."""
    source, folder = FILES[name], os.environ.get("TVPEST_DATA")
    path = Path(folder or "") / name
    advice = f'Its source is {source.where}. "The data" in docs/replications.md describes it.'
    if not folder:
        raise MissingDataError(f"TVPEST_DATA does not name a folder with {name}. {advice}")
    if not path.is_file():
        raise MissingDataError(f"{name} is not in {folder}. {advice}")
    if absent := set(source.columns.split()) - set(pd.read_csv(path, nrows=0)):
        raise ValueError(f"{path} has no column {', '.join(sorted(absent))}. {advice}")
    return pd.read_csv(path, **options)


def read_dated(name: str, frequency: str = "Q") -> pd.DataFrame:
    """The listed columns of a file, indexed by period."""
    index, *columns = FILES[name].columns.split()
    table = read_reference(name, index_col=index)[columns]
    return table.set_axis(pd.PeriodIndex(table.index, freq=frequency))


def core_inflation(vintage: int) -> pd.Series:
    """Quarterly US core PCE inflation through the vintage's first quarter, as in Hwu (2018)."""
    y = read_dated(f"us_core_pce_quarterly_v{vintage}.csv")["inflation"]
    return y.dropna()[: f"{vintage}Q1"]
