"""Run the benchmarks beside their peers. A full run rewrites benchmarks/results."""

import argparse
import dataclasses
import json
import os
import platform
import re
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from benchmarks import aipw, lasso, main_job

SUITES = {"main_job": main_job.measure, "lasso": lasso.measure, "aipw": aipw.measure}
RESULTS = Path(__file__).with_name("results")


def _machine() -> dict[str, str]:
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists() and (named := re.search(r"model name\s*: (.*)", info.read_text())):
        cpu = named[1]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ("numpy", "scipy", "pandas", "statsmodels", "numba", "lifelines")
    of_r = 'cat(paste(getRversion()), paste(", survival", packageVersion("survival")), '
    of_r += 'paste(", glmnet", packageVersion("glmnet")), sep="")'
    return {
        "Hardware": f"{cpu}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}",
        "Python": ", ".join([platform.python_version(), *(f"{p} {version(p)}" for p in packages)]),
        "R": subprocess.check_output(["Rscript", "-e", of_r], text=True),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)}; all by default")
    chosen = parser.parse_args().suites
    if unknown := set(chosen) - set(SUITES):
        parser.error(f"no such suite: {', '.join(sorted(unknown))}")
    if shutil.which("Rscript") is None:
        parser.error("the peers need R with survival and glmnet (Debian: r-cran-glmnet)")
    rows = []
    for suite in chosen or SUITES:
        for row in SUITES[suite]():
            peer = "" if row.peer is None else f", {row.figure:.3g} times {row.peer_name}"
            verdict = {None: "", True: ": target met", False: ": TARGET MISSED"}[row.met]
            print(f"{row.case}: {row.wsurv:.3g} {row.unit}{peer}{verdict}", flush=True)
            rows.append({**dataclasses.asdict(row), "figure": row.figure, "met": row.met})
    if not chosen:
        RESULTS.mkdir(exist_ok=True)
        pd.DataFrame(rows).to_csv(RESULTS / "figures.csv", index=False, float_format="%.4g")
        (RESULTS / "machine.json").write_text(json.dumps(_machine(), indent=1) + "\n")


if __name__ == "__main__":
    main()
