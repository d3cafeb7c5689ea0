"""The input layer is passed in one direction."""

import re
from pathlib import Path

import pytest

from wsurv import inputs

STAGES = ["formula", "columns", "rows", "terms", "cohort"]


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_imports_only_from_those_before_it(stage):
    paths = (Path(inputs.__file__).parent / stage).glob("*.py")
    code = "".join(path.read_text(encoding="utf-8") for path in paths)
    later = "|".join([*STAGES[STAGES.index(stage) + 1 :], "readers"])
    assert code
    assert not re.findall(rf"wsurv\.inputs(?:\.| import )(?:{later})\b", code)
