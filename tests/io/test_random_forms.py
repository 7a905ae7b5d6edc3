import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rfpjax import io
from tests.io import forms


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=450)
@given(st.sampled_from(["grid", "choices", "list", "long"]), st.booleans(), st.booleans(), st.integers(0, 10**6))
def test_a_random_form_is_read_exactly_or_with_the_flags_that_its_stop_names(
    tmp_path_factory, layout, foreign, plain, seed
):
    rng = np.random.default_rng(seed)
    form = forms.form(rng, layout, foreign)
    path = forms.save(rng, form.rows, tmp_path_factory.getbasetemp(), plain)
    try:
        table = io.read_preferences(path)
    except ValueError as stop:
        assert foreign or layout == "grid"  # Items and remarks that are all numbers can be ambiguous in any language.
        named = {flag: form.flags[flag] for flag in re.findall(r"--(\w+)", str(stop)) if flag in form.flags}
        table = io.read_preferences(path, **named)
    assert forms.wishes(table) == form.wishes and table.reading.layout == layout
