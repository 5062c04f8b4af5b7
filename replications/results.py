"""What a study produces: tables that set our figures beside the published ones, and charts."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from io import BytesIO
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from replications.montecarlo import Estimate

#: A CSV for each table, under its name, with the paper's figures as they are printed.
PUBLISHED = Path(__file__).parent / "published"


class Table(NamedTuple):
    """Our figures by row and column. Each is an `Estimate`, a number or text."""

    name: str
    caption: str
    rows: Mapping[str, Mapping[str, Any]]
    digits: int = 3

    def beside_published(self, stem: str) -> pd.DataFrame:
        """A line for each cell. Every published figure must have one of ours."""
        published, lines = _read_published(stem), []
        for row, cells in self.rows.items():
            for column, cell in cells.items():
                ours, error = cell if isinstance(cell, Estimate) else (cell, np.nan)
                lines.append((row, column, published.pop((row, column), ""), ours, error))
        if published:
            raise ValueError(f"{stem} has nothing to set beside the published {list(published)}.")
        return pd.DataFrame(lines, columns=["row", "column", "published", "ours", "mc_error"])

    def save(self, folder: Path, stem: str) -> str:
        """Write the CSV and the Markdown, and return the latter."""
        cells = self.beside_published(stem)
        text = f"{fill(self.caption, 100)}\n\n{side_by_side(cells, self.digits)}"
        cells.to_csv(folder / f"{stem}.csv", index=False)
        (folder / f"{stem}.md").write_text(text, encoding="utf-8")
        return text


class Chart(NamedTuple):
    name: str
    figure: Figure

    def save(self, folder: Path, stem: str) -> str:
        """Write the PNG, with a palette so that it is small enough for the manual."""
        self.figure.savefig(drawn := BytesIO(), dpi=100)
        Image.open(drawn).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(
            folder / f"{stem}.png", optimize=True
        )
        return f"Saved {folder / stem}.png\n"


Results = Iterator[Table | Chart]


def panels(rows: int, columns: int, height: float = 2.6, **options: Any) -> tuple[Figure, Any]:
    """A figure of the manual's width, and its axes. `height` is that of a row, in inches."""
    figure = Figure(figsize=(9, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def side_by_side(cells: pd.DataFrame, digits: int) -> str:
    """A column that the paper also has becomes two: the paper's, and ours."""
    rows, columns = cells["row"].unique(), {}
    for name, group in cells.groupby("column", sort=False):
        group = group.set_index("row")
        ours = group.apply(_format_ours, axis=1, args=(digits,))
        if (group["published"] != "").any():
            columns[f"{name}: published" if name else "Published"] = group["published"]
            name = f"{name}: ours" if name else "Ours"
        columns[name] = ours
    table = pd.DataFrame(columns).reindex(rows).fillna("")
    table = table.map(lambda cell: cell.replace("-", "−").replace("inf", "∞"))
    return markdown(["", *table], table.itertuples())


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head, *body = ("| " + " | ".join(row) + " |" for row in [header, *rows])
    return "\n".join([head, "|---" * len(header) + "|", *body, ""])


def _format_ours(cell: pd.Series, digits: int) -> str:
    """To at least as many decimals as the paper, and one more if the error would read as zero."""
    if isinstance(cell["ours"], str):
        return cell["ours"]
    if np.isnan(cell["ours"]):
        return "none"
    digits = max(digits, len(cell["published"].partition(".")[2]))
    if np.isnan(cell["mc_error"]):
        return f"{cell['ours']:z.{digits}f}"
    digits += 0 < cell["mc_error"] < 0.5 * 10**-digits
    return f"{cell['ours']:z.{digits}f} ± {cell['mc_error']:.{digits}f}"


def _read_published(stem: str) -> dict[tuple[str, str], str]:
    path = PUBLISHED / f"{stem}.csv"
    if not path.exists():
        return {}
    (_, *columns), *rows = pd.read_csv(path, header=None, dtype=str, na_filter=False).to_numpy()
    return {
        (row, column): value
        for row, *values in rows
        for column, value in zip(columns, values, strict=True)
        if value
    }
