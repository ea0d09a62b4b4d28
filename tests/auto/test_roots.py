import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsamplers.auto.run.roots import root


@given(st.floats(-1e300, 1e300), st.floats(1, 1e300), st.floats(1, 1e300))
def test_a_root_is_found_in_a_bracket_of_any_size(answer, below, above):
    found = root(lambda at: math.tanh(at - answer), answer - below, answer + above)
    assert found == pytest.approx(answer, rel=1e-15, abs=1e-9)
