"""The stored benchmark results as tables for the manual."""

import json
from pathlib import Path

import pandas as pd

from validation.page import rst_table

_SECONDS = "\N{NO-BREAK SPACE}s"
RESULTS = Path(__file__).with_name("results")


def _target(row: pd.Series) -> str:
    if pd.isna(row["limit"]):
        return ""
    limit = f"{row['limit']:.2g}" if row["limit"] < 100 else f"{row['limit']:.0f}"
    unit = f" {row['unit']}" if pd.isna(row["peer"]) else ""
    return f"{limit}{unit}:\N{NO-BREAK SPACE}" + (
        "met" if row["figure"] <= row["limit"] else "**missed**"
    )


def tables() -> dict[str, str]:
    rows = pd.read_csv(RESULTS / "figures.csv")
    rows["Target"] = rows.apply(_target, axis=1)
    rows["Case"] = rows["case"]
    times, memory = rows[rows["unit"] == "s"], rows[rows["unit"] == "GB"]
    digits = "{:.3g}".format
    times = times.assign(
        wsurv=times["wsurv"].map(digits) + _SECONDS,
        Beside=times["peer_name"] + ": " + times["peer"].map(digits) + _SECONDS,
        Ratio=times["figure"].map(digits),
    )
    memory = memory.assign(Peak=memory["wsurv"].map("{:.2f} GB".format))
    machine = json.loads((RESULTS / "machine.json").read_text())
    return {
        "times": rst_table(times[["Case", "wsurv", "Beside", "Ratio", "Target"]], compact=False),
        "memory": rst_table(memory[["Case", "Peak", "Target"]], compact=False),
        "machine": "".join(f":{name}: {value}\n" for name, value in machine.items()),
    }
