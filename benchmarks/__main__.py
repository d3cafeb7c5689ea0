"""Run the benchmarks beside their peers. Each group replaces its rows in benchmarks/results."""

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

from benchmarks import (
    aipw,
    cohorts,
    dates,
    lasso,
    main_job,
    per_protocol,
    prognostic,
    scale,
    tables,
    target_trials,
)
from benchmarks.harness import Row

GROUPS = {
    "main_job": main_job.measure,
    "tables": tables.measure,
    "scale": scale.measure,
    "prognostic": prognostic.measure,
    "lasso": lasso.measure,
    "aipw": aipw.measure,
    "per_protocol": per_protocol.measure,
    "dates": dates.measure,
    "target_trials": target_trials.measure,
}
RESULTS = Path(__file__).with_name("results")


def _machine() -> dict[str, str]:
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists() and (named := re.search(r"model name\s*: (.*)", info.read_text())):
        cpu = named[1]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ("numpy", "scipy", "pandas", "statsmodels", "numba", "lifelines")
    of_r = 'cat(paste(getRversion()), paste(", survival", packageVersion("survival")), '
    of_r += 'paste(", glmnet", packageVersion("glmnet")), sep="")'
    blas = subprocess.check_output(["Rscript", "-e", "cat(sessionInfo()$BLAS)"], text=True)
    return {
        "Hardware": f"{cpu}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}",
        "Python": ", ".join([platform.python_version(), *(f"{p} {version(p)}" for p in packages)]),
        "R": subprocess.check_output(["Rscript", "-e", of_r], text=True),
        "BLAS of R": "OpenBLAS"
        if "openblas" in blas.lower()
        else f"not OpenBLAS: {Path(blas).name}",
    }


def _store(group: str, rows: list[Row], machine: dict[str, str]) -> None:
    """Replace a group's stored rows. Those of other groups stay if they are from this machine."""
    figures, described = RESULTS / "figures.csv", RESULTS / "machine.json"
    by_group = {}
    if described.exists() and json.loads(described.read_text()) == machine:
        by_group = dict(list(pd.read_csv(figures).groupby("group")))
    elif described.exists():
        print("The stored results were from other hardware or versions, and are dropped.")
    by_group[group] = pd.DataFrame({"group": group, **dataclasses.asdict(x)} for x in rows)
    records = [x for name in GROUPS if name in by_group for x in by_group[name].to_dict("records")]
    RESULTS.mkdir(exist_ok=True)
    pd.DataFrame(records).to_csv(figures, index=False, float_format="%.4g")
    described.write_text(json.dumps(machine, indent=1) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}; all by default")
    parser.add_argument(
        "--trial", action="store_true", help="at a tenth of the size; store nothing"
    )
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(sorted(unknown))}")
    if shutil.which("Rscript") is None:
        parser.error("the peers need R with survival and glmnet (Debian: r-cran-glmnet)")
    # Each case runs in a new process, which reads these as it starts.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    os.environ[cohorts.SHRINK] = "10" if options.trial else "1"
    machine = _machine()
    print(f"BLAS of R: {machine['BLAS of R']}")
    if options.trial:
        print("This is a trial: the large cases have a tenth of the size that their names give.")
    for group in options.groups or GROUPS:
        rows = []
        for row in GROUPS[group]():
            peer = "" if row.peer is None else f", {row.wsurv / row.peer:.3g} times {row.peer_name}"
            print(f"{row.case}: {row.wsurv:.3g} {row.unit}{peer}", flush=True)
            rows.append(row)
        if not options.trial:
            _store(group, rows, machine)


if __name__ == "__main__":
    main()
