import os
from pathlib import Path

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile("quick", deadline=None, derandomize=True, database=None, max_examples=40)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def data():
    """Other people's data files, which the project does not ship."""
    folder = Path(os.environ.get("RFPJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the third-party data files are absent: set RFPJAX_DATA to their folder")
    return folder


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
