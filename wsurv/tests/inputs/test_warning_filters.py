"""Reading data and fitting leave the warning filters, which all threads share, as they were."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import wsurv
from wsurv.tests.inputs.frames import FORMULA, TERMS, clean

DATA = clean(200).convert_dtypes()
model = wsurv.SurvivalCurves.from_formula


def test_threads_that_build_models_leave_the_warning_filters_alone():
    def slow(values):
        # As pandas does in places, but for long enough that threads would always overlap.
        with warnings.catch_warnings(action="ignore"):
            time.sleep(0.01)
        return values

    def build(_):
        return model(FORMULA, DATA, confounders="slow(age)", eval_env={"slow": slow})

    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(build, range(12)))
    assert warnings.filters == before


def test_no_step_of_a_fit_silences_our_warnings_even_for_a_moment(monkeypatch):
    # Another thread would lose its warnings in that moment, and could make the filter last.
    ignored = []

    def leave(self, *error, original=warnings.catch_warnings.__exit__):
        ignored.extend(x[2] for x in warnings.filters if x[:2] == ("ignore", None))
        original(self, *error)

    warnings.resetwarnings()
    monkeypatch.setattr(warnings.catch_warnings, "__exit__", leave)
    model(FORMULA, DATA, confounders=TERMS, cluster=DATA.index // 2).fit().balance("site * age")
    monkeypatch.undo()
    assert not [kind for kind in ignored if issubclass(wsurv.WsurvWarning, kind)]
