"""A picture that compares groups of images, with a point for each image."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from symfd_dask.errors import InputError, suggestion
from symfd_dask.plotting.colours import DISTINCT, short_label
from symfd_dask.plotting.overlays import DPI
from symfd_dask.results.summaries.summary import asked_columns, headline_columns

_MOST_GROUPS, _MOST_PANELS, _ACROSS, _INCHES = 40, 8, 4, 3.4


def plot_groups(summary: pd.DataFrame, by: str | None = None, show: str | Sequence[str] | None = None) -> Figure:
    """Compare the groups of a summary: a point for each image, and each group's mean and standard deviation.

    An image with many rows, such as one for each nucleus or plane, has their mean, without the regions that its
    border cuts. Up to eight regions with names are kept apart. Histograms give a line for each image, and need no
    groups.

    Parameters
    ----------
    summary : DataFrame
        From `summarize`, with `groups`.
    by : str, optional
        The column with the groups. The default is the sheet's that is called group, condition or the like, or
        else its first whose values repeat.
    show : str or sequence of str, optional
        The columns to compare. The default is the main ones.

    Returns
    -------
    Figure
        With a panel for each column.
    """
    by, shown = by or summary.attrs.get("group"), [show] if isinstance(show, str) else list(show or ())
    if by is None and "start" in summary:
        by = "region" if _named_regions(summary) else "image"
        if summary[by].nunique() > len(DISTINCT):
            summary, by = summary.assign(images="all"), "images"
    if by is None:
        raise InputError("plot_groups needs a summary with groups, or their column as `by`.")
    for name in (by, *shown):
        if name not in summary:
            raise InputError(f"The summary has no column {name!r}. {suggestion(name, summary)}")
    table = summary.assign(**{by: summary[by].astype(object).fillna("(no group)").astype(str)})
    groups = list(dict.fromkeys(table[by]))
    if "region_on_border" in table:
        table = table[~table["region_on_border"].eq(True)]
    if len(groups) > (most := len(DISTINCT) if "start" in table else _MOST_GROUPS):
        raise InputError(f"{by} has {len(groups):,} groups, and the picture has room for {most}.")
    names = list(dict.fromkeys(table["column"])) if "start" in table else shown or _main_columns(table)
    across, wide = min(len(names), _ACROSS), max(_INCHES, 0.45 * len(groups), 5 * ("start" in table))
    figure = Figure((across * wide, math.ceil(len(names) / across) * _INCHES), DPI, layout="constrained")
    for at, name in enumerate(names):
        axes = figure.add_subplot(math.ceil(len(names) / across), across, at + 1)
        (_histograms if "start" in table else _points)(axes, table, by, groups, name)
        axes.spines[["top", "right"]].set_visible(False)
    if handles := figure.axes[0].get_legend_handles_labels()[0]:
        labels = [handle.get_label()[1:] for handle in handles]
        for text in figure.legend(handles, labels, loc="outside upper center", ncols=len(handles)).get_texts():
            text.set_parse_math(False)
    return figure


def _main_columns(table: pd.DataFrame) -> list[str]:
    names = list(headline_columns(table).select_dtypes("number"))
    first = next(at for at, name in enumerate(names) if name.startswith(("area", "volume")))
    return list(
        dict.fromkeys([*asked_columns(table), *(name for name in names[first + 1 :] if name != "count_all")])
    )[:_MOST_PANELS]


def _named_regions(table: pd.DataFrame) -> list[str]:
    """None if they are a grid's cells, or have only numbers."""
    names = list(dict.fromkeys(table["region"]))
    is_named = 1 < len(names) <= len(DISTINCT) and "row" not in table and not any(map(str.isdecimal, names))
    return names if is_named else []


def _points(axes: Any, table: pd.DataFrame, by: str, groups: list[str], name: str) -> None:
    regions = _named_regions(table)
    room = 0.8 / max(len(regions), 1)
    for index, region in enumerate(regions or [""]):
        values = (
            (table[table["region"] == region] if regions else table).groupby([by, "image"])[name].mean().dropna()
        )
        for at, group in enumerate(groups):
            own, middle = (
                values[values.index.get_level_values(0) == group].to_numpy(float),
                at - 0.4 + (index + 0.5) * room,
            )
            colour = DISTINCT[index if regions else at % len(DISTINCT)]
            aside = (np.arange(len(own)) * 0.618 + 0.5) % 1 - 0.5
            label = f" {short_label(region)}" if regions and not at else None
            axes.scatter(
                middle + 0.6 * room * aside, own, 28, colour, alpha=0.8, linewidths=0, label=label, zorder=3
            )
            if len(own):
                spread = own.std(ddof=1) if len(own) > 1 else 0
                axes.errorbar(middle, own.mean(), spread, 0.4 * room, ecolor="0.25", elinewidth=1, fmt="none")
    counts = table.groupby(by)["image"].nunique()
    labels = [f"{short_label(group)}\nn = {counts.get(group, 0)}" for group in groups]
    axes.set_xticks(range(len(groups)), labels, parse_math=False, rotation=45 * (len(groups) > 3))
    axes.set_xlabel(short_label(by), parse_math=False)
    axes.set_xlim(-0.6, len(groups) - 0.4)
    axes.set_ylim(
        bottom=0 if table[name].min() >= 0 else None,
        top=axes.get_ylim()[1] * 1.05 if table[name].max() > 0 else None,
    )
    is_mean = table.duplicated(["image", "region"] if regions else "image").any()
    over = "whole regions" if "region_on_border" in table else "regions"
    over = "planes" if regions or table["region"].nunique() == 1 else over
    axes.set_title(short_label(name) + (f"\nmean over {over}" if is_mean else ""), parse_math=False, fontsize=10)


def _histograms(axes: Any, table: pd.DataFrame, by: str, groups: list[str], name: str) -> None:
    table = table[table["column"] == name]
    edges = np.append(np.unique(table["start"]), table["stop"].max())
    for group, colour in zip(groups, DISTINCT, strict=False):
        counts = table[table[by] == group].groupby(["image", "start"])["count"].sum().unstack()
        shares = counts.div(counts.sum(axis=1), axis=0).dropna()
        for own in shares.to_numpy():
            axes.stairs(own, edges, color=colour, alpha=0.35, linewidth=0.7)
        axes.stairs(shares.mean().to_numpy(), edges, color=colour, linewidth=2, label=f" {short_label(group)}")
    axes.set_xlabel(short_label(name), parse_math=False)
    axes.set_ylabel("share of the objects")
