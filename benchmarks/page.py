"""The stored benchmark results as tables for the manual."""

import json
from pathlib import Path

import pandas as pd

from validation.page import rst_table

RESULTS = Path(__file__).with_name("results")


def _target(row: pd.Series) -> str:
    if pd.isna(row["limit"]):
        return ""
    limit = f"{row['limit']:.2g}" if row["limit"] < 100 else f"{row['limit']:.0f}"
    unit = f"\N{NO-BREAK SPACE}{row['unit']}" if pd.isna(row["peer"]) else ""
    # The verdict was stored before the figures were rounded.
    return f"{limit}{unit}:\N{NO-BREAK SPACE}" + ("met" if row["met"] else "**missed**")


def tables() -> dict[str, str]:
    rows = pd.read_csv(RESULTS / "figures.csv")
    rows["Target"] = rows.apply(_target, axis=1)
    rows["Case"] = rows["case"]
    digits = "{:.3g}".format
    unit = "\N{NO-BREAK SPACE}" + rows["unit"]
    alone = rows["peer"].isna()
    rows["wsurv"] = rows["wsurv"].map(digits) + unit
    rows["Beside"] = (rows["peer_name"] + ": " + rows["peer"].map(digits) + unit).mask(alone, "")
    rows["Ratio"] = rows["figure"].map(digits).mask(alone, "")
    shown = rows[["Case", "wsurv", "Beside", "Ratio", "Target"]]
    machine = json.loads((RESULTS / "machine.json").read_text())
    return {
        "times": rst_table(shown[rows["unit"] == "s"], compact=False),
        "memory": rst_table(shown[rows["unit"] == "GB"], compact=False),
        "machine": "".join(f":{name}: {value}\n" for name, value in machine.items()),
    }
