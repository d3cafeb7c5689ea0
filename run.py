"""Set up a virtual environment beside this file, and run one task in it.

    python3 run.py nhefs        the NHEFS analysis, and its report as HTML and Word
    python3 run.py test         the tests, with the examples in the docs
    python3 run.py oldest       the tests on the oldest versions that setup.cfg allows
    python3 run.py lint         ruff and mypy
    python3 run.py docs         the manual and its lessons, into docs/_build/html
    python3 run.py validation   the simulation studies
    python3 run.py benchmarks   the benchmarks, which need R with survival and glmnet

Further arguments go to the task.
"""

import configparser
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYTEST = ["-m", "pytest", "-n", "auto"]
# Each task's extra from setup.cfg, and its arguments to Python.
TASKS = {
    "nhefs": ("report", [["examples/nhefs.py"]]),
    "test": ("test", [PYTEST]),
    "oldest": ("test", [PYTEST]),
    "lint": (
        "lint",
        [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]],
    ),
    "docs": ("docs", [["-m", "sphinx", "-W", "--keep-going", "docs", "docs/_build/html"]]),
    "validation": ("plot", [["-m", "validation"]]),
    "benchmarks": ("bench", [["-m", "benchmarks"]]),
}
# lifelines holds pandas back, so the benchmarks get an environment of their own too.
OWN_ENVIRONMENT = ("oldest", "benchmarks")


def oldest_versions() -> list[str]:
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    wanted = config["options"]["install_requires"] + config["options.extras_require"]["test"]
    return [line.replace(">=", "==") for line in wanted.split()]


def prepare(task: str) -> Path:
    """Install what `task` needs, unless that was done for this setup.cfg. Return its Python."""
    folder = ROOT / (f".venv-{task}" if task in OWN_ENVIRONMENT else ".venv")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    extra, settings = TASKS[task][0], (ROOT / "setup.cfg").read_text()
    stamp = folder / f"installed-{extra}"
    if not stamp.exists() or stamp.read_text() != settings:
        print(f"Installing wsurv[{extra}] into {folder.name} ...", flush=True)
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
        pins = oldest_versions() if task == "oldest" else []
        pip = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, "--editable", f".[{extra}]", *pins], cwd=ROOT, check=True)
        stamp.write_text(settings)
    return python


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        print(__doc__)
        return 2
    if sys.version_info < (3, 11):  # noqa: UP036 (this file is run before any version check)
        print("wsurv needs Python 3.11 or later.")
        return 2
    task, environment = sys.argv[1], dict(os.environ)
    if task in ("test", "oldest"):
        # The tests already run one process on each core.
        environment.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    try:
        python = prepare(task)
        for arguments in TASKS[task][1]:
            command = [str(python), *arguments, *sys.argv[2:]]
            subprocess.run(command, cwd=ROOT, env=environment, check=True)
    except subprocess.CalledProcessError as failure:
        return failure.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main())
