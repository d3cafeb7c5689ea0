"""The quick reading of a plain sum, against patsy's."""

import pytest

from wsurv.inputs.formula import propensity_parts


@pytest.mark.parametrize(
    "terms", ["a", " b+a  + _c1 ", "a + b + a", "t + class + np", "a + 1", "a + b - a", "a + é"]
)
def test_a_plain_sum_is_read_as_patsy_reads_it_in_brackets(terms):
    assert propensity_parts(f" t ~{terms}") == propensity_parts(f"t ~ ({terms})")
