"""What people are shown of a summary first."""

import re

import pandas as pd


def headline_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The main ones, in physical units where it has them."""
    shown = table.iloc[:, : list(table).index("area")].filter(regex=r"^(?!(row|column|[yx])$)")
    shown = shown.drop(columns="image") if table["image"].nunique() == 1 else shown
    density = "count_density" if table["total_length"].isna().all() else "length_density"
    for name in ("area", "count", "fibres", density, "width_median", "alignment"):
        twins = [
            column
            for column in table
            if re.fullmatch(rf"{name}(_per)?(_u?m2?)?", column) and table[column].notna().any()
        ]
        shown = shown.assign(**{column: table[column] for column in twins[-1:]})
    return shown


def in_brief(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
