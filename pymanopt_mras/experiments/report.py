"""A sweep's tables and pictures."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from pymanopt_mras.files.writing import atomic
from pymanopt_mras.plots import in_words, plain, plot_metric, plot_roc

_MOST_PANELS = 12
_TRUE_TYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # publishers refuse Type 3 fonts


def write_table(path: Path, rows: list[dict[str, Any]], columns: Sequence[str] = ()) -> None:
    """CSV in UTF-8. A missing value is an empty cell."""
    with atomic(path) as temporary, open(temporary, "w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_cell, rows[0] if rows else columns))
        writer.writerows([_cell(value) for value in row.values()] for row in rows)


def save_figure(figure: Figure, path: Path) -> None:
    """As PNG, unless the name asks for another format."""
    with atomic(path) as temporary, rc_context(_TRUE_TYPE):
        figure.savefig(temporary, dpi=110, format=path.suffix[1:].lower() or "png")


def summary_figure(
    summary: list[dict], axes: list[str], metrics: list[str], title: str, bands: bool = True
) -> Figure:
    """The first varied parameter runs along each panel; the others choose the panel."""
    groups = _panels(summary, axes[1:])
    shape = (len(metrics), len(groups)) if len(groups) > 1 else (1, len(metrics))
    figure = _figure(*shape)
    grid = figure.subplots(*shape, squeeze=False, sharey="row" if len(groups) > 1 else False)
    panels = [(metric, *group) for metric in metrics for group in groups.items()]
    for ax, (metric, name, rows) in zip(grid.flat, panels, strict=True):
        plot_metric(rows, axes[0] if axes else None, metric, ax=ax, bands=bands).set_title(
            name, fontsize="medium"
        )
    return _with_one_legend(figure, title)


def roc_figure(roc: list[dict], axes: list[str], title: str) -> Figure:
    """One panel for each point of the sweep."""
    groups = _panels(roc, axes) or {"no ROC: it needs scores of active and silent devices": []}
    columns = min(len(groups), 3)
    rows = -(-len(groups) // columns)
    figure = _figure(rows, columns)
    for number, (name, curve) in enumerate(groups.items(), 1):
        plot_roc(curve, ax=figure.add_subplot(rows, columns, number)).set_title(
            name, fontsize="medium"
        )
    return _with_one_legend(figure, title)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    if isinstance(value, str) and (value.lstrip().startswith(tuple("=+-@")) or value[:1] in "\t\r"):
        return f"'{value}" if value else value
    return value


def _panels(rows: list[dict], keys: list[str]) -> dict[str, list[dict]]:
    groups: dict[str, list[dict]] = {}
    for row in rows:
        name = ", ".join(f"{in_words(key)}: {row[key]}" for key in keys)
        groups.setdefault(plain(name), []).append(row)
    shown = dict(list(groups.items())[:_MOST_PANELS])
    if len(groups) > _MOST_PANELS:
        name, last = shown.popitem()
        shown[f"{name}\n({len(groups) - _MOST_PANELS} more are in the table)"] = last
    return shown


def _figure(rows: int, columns: int) -> Figure:
    width = 5.4 if columns == 1 else 3.7 * columns
    return Figure(figsize=(width + 1.5, 3.3 * rows + 0.6), layout="constrained")


def _with_one_legend(figure: Figure, title: str) -> Figure:
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if legend := ax.get_legend():
            legend.remove()
    if entries:
        figure.legend(
            list(entries.values()), list(entries), loc="outside right center", frameon=False
        )
    figure.suptitle(plain(title))
    return figure
