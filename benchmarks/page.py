"""The stored benchmark results as tables for the manual."""

import json
from pathlib import Path

import pandas as pd

from validation.page import rst_table

RESULTS = Path(__file__).with_name("results")


def tables() -> dict[str, str]:
    rows = pd.read_csv(RESULTS / "figures.csv")
    rows["Case"] = rows["case"]
    digits = "{:.3g}".format
    unit = "\N{NO-BREAK SPACE}" + rows["unit"]
    alone = rows["peer"].isna()
    rows["Beside"] = (rows["peer_name"] + ": " + rows["peer"].map(digits) + unit).mask(alone, "")
    rows["Ratio"] = (rows["wsurv"] / rows["peer"]).map(digits).mask(alone, "")
    rows["wsurv"] = rows["wsurv"].map(digits) + unit
    shown = rows[["Case", "wsurv", "Beside", "Ratio"]]
    machine = json.loads((RESULTS / "machine.json").read_text())
    return {
        "times": rst_table(shown[rows["unit"] == "s"], compact=False),
        "memory": rst_table(shown[rows["unit"] == "GB"], compact=False),
        "machine": "".join(f":{name}: {value}\n" for name, value in machine.items()),
    }
