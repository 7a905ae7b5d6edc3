import gc
import os
import tempfile
from pathlib import Path

# Idle LAPACK threads spin, and take the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
CACHE = tempfile.TemporaryDirectory(prefix="rfpjax-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", CACHE.name)

import hypothesis  # noqa: E402
import jax.export  # noqa: E402, F401  JAX 0.7.2 does not import it by itself.
import pytest  # noqa: E402

from rfpjax.numerics.compat import QUICK_COMPILE, enable_x64  # noqa: E402

# Compiling is nearly all of the tests' time. Less optimisation halves it, and the cache shares it between workers.
FLAGS = " ".join(f"--{name}={str(value).lower()}" for name, value in QUICK_COMPILE.items())
if "xla_cpu_use_fusion_emitters" in QUICK_COMPILE:
    FLAGS += " --xla_cpu_parallel_codegen_split_count=1"
# The proofs depend on the order of XLA's sums, so the tests marked `stock` also run as users compile them.
STOCK = bool(os.environ.get("RFPJAX_STOCK_FLAGS"))
os.environ.setdefault("XLA_FLAGS", "" if STOCK else FLAGS)

hypothesis.settings.register_profile("quick", deadline=None, derandomize=True, database=None, max_examples=40)
hypothesis.settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that the workers end together."""
    slow = ("test_transformations.py", "test_batch.py", "test_annealed.py", "test_bilinear.py", "test_derivatives.py")
    slow += ("test_curved.py", "test_polytope.py", "test_portfolio.py", "test_docs.py", "test_large.py")
    slow += ("test_fitting.py", "test_sensitivity.py", "test_export.py", "test_trust.py")
    items.sort(key=lambda item: item.path.name not in slow)


def pytest_collection_finish():
    """Tracing makes millions of objects that live on, and the collector would walk them again and again."""
    gc.freeze()
    gc.set_threshold(200_000, 20, 100)


@pytest.fixture(autouse=True, scope="module")
def unoptimised(request):
    """Most solves here run in far less time than it takes to optimise them. Those of these files do not."""
    long_runs = ("test_portfolio.py", "test_fitting.py", "test_batch.py", "test_sample.py", "test_cover.py")
    long_runs += ("test_default_eps.py", "test_fictitious_play.py")
    option = "jax_disable_most_optimizations"
    if option in jax.config.values:
        jax.config.update(option, not STOCK and request.path.name not in long_runs)


@pytest.fixture
def data():
    """Other people's data files, which the project does not ship."""
    folder = Path(os.environ.get("RFPJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the third-party data files are absent: set RFPJAX_DATA to their folder")
    return folder


@pytest.fixture
def x64():
    with enable_x64():
        yield
