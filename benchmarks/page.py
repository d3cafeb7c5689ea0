"""The stored benchmark results as tables for the manual."""

import json
from pathlib import Path

import pandas as pd

from benchmarks.harness import Beside
from validation.page import rst_table

RESULTS = Path(__file__).with_name("results")


def _table(rows: pd.DataFrame, **headings: str) -> str:
    return rst_table(rows[list(headings)].rename(columns=headings), compact=False)


def tables() -> dict[str, str]:
    rows = pd.read_csv(RESULTS / "figures.csv")
    digits = "{:.3g}".format
    unit = "\N{NO-BREAK SPACE}" + rows["unit"]
    rows["ratio"] = (rows["wsurv"] / rows["peer"]).map(digits)
    rows["speed"] = (rows["peer"] / rows["wsurv"]).map(digits)
    timed, paired = rows["unit"] == "s", rows["peer"].notna()
    rows["wsurv"] = rows["wsurv"].map(digits) + unit
    rows["peer"] = rows["peer"].map(digits) + unit
    times = {kind: rows[timed & (rows["beside"] == kind)] for kind in Beside}
    machine = json.loads((RESULTS / "machine.json").read_text())
    return {
        "peers": _table(
            times[Beside.PEER],
            case="Case",
            wsurv="wsurv",
            peer_name="Peer",
            peer="Peer's time",
            speed="Times as fast",
        ),
        "growth": _table(
            times[Beside.TENTH], case="Case", wsurv="Time", peer="On a tenth", ratio="Times as long"
        ),
        "jobs": _table(
            times[Beside.OTHER_JOB],
            case="Case",
            wsurv="Time",
            peer_name="Compared with",
            peer="Its time",
            ratio="Times as long",
        ),
        "memory": _table(rows[~timed & ~paired], case="Case", wsurv="Peak"),
        "added_memory": _table(
            rows[~timed & paired], case="Case", wsurv="Added", peer="Data frame"
        ),
        "machine": "".join(f":{name}: {value}\n" for name, value in machine.items()),
    }
