"""Run long loops in parallel with joblib, under a progress bar."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import joblib
from tqdm.auto import tqdm

Task = TypeVar("Task")
Answer = TypeVar("Answer")

# Seconds before a bar appears, so that quick fits stay silent.
_DELAY = 1.0


def track(
    items: Iterable[Task], *, label: str, progress: bool | None, total: int | None = None
) -> Iterator[Task]:
    """Yield `items` under a bar. ``progress=None`` shows it in a terminal or notebook only."""
    if progress is None:
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        shown, delay = interactive, _DELAY
    else:
        shown, delay = progress, 0.0
    if not shown:
        return iter(items)
    return iter(tqdm(items, desc=label, total=total, delay=delay, leave=False))


def run_tasks(
    function: Callable[[Task], Answer],
    tasks: Sequence[Task],
    *,
    label: str,
    n_jobs: int | None,
    progress: bool | None,
    prefer: str | None = None,
) -> list[Answer]:
    """Apply `function` to each task on the active joblib backend; answers keep their order."""
    calls = [(function, position, task) for position, task in enumerate(tasks)]
    if joblib.effective_n_jobs(n_jobs) == 1:
        finished: Iterable[tuple[int, Answer]] = itertools.starmap(_numbered, calls)
    else:
        finished = _on_workers([joblib.delayed(_numbered)(*call) for call in calls], n_jobs, prefer)
    answers = dict(track(finished, label=label, progress=progress, total=len(tasks)))
    return [answers[position] for position in range(len(tasks))]


def _on_workers(calls: list[Any], n_jobs: int | None, prefer: str | None) -> Iterator[Any]:
    """Yield the answers to `calls` as they come in."""
    try:
        pool = joblib.Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator_unordered")
    except ValueError:
        # Some backends, such as "multiprocessing", answer only once all calls are done. Send the
        # calls in several rounds, so that the bar moves.
        size = max(4 * joblib.effective_n_jobs(n_jobs), len(calls) // 20)
        with joblib.Parallel(n_jobs=n_jobs, prefer=prefer) as pool:
            for start in range(0, len(calls), size):
                yield from pool(calls[start : start + size])
    else:
        yield from pool(calls)


def _numbered(function: Callable[[Task], Answer], position: int, task: Task) -> tuple[int, Answer]:
    return position, function(task)
