"""Settings shared by all tests: float64, strict broadcasting and quick compilation."""

import gc
import os
from pathlib import Path

# The tests run in several processes, where the idle threads of OpenBLAS would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The problems here are tiny, so compilation is nearly all of the time.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__[:2] == (0, 10):  # XLA aborts on a flag that it does not know
    QUICK = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_llvm_disable_expensive_passes=true"
    )
    os.environ["XLA_FLAGS"] = f"{QUICK} {os.getenv('XLA_FLAGS', '')}"
gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects and little garbage
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))


@pytest.fixture(scope="session")
def toronto_data():
    """The folder with the four Toronto source files, named by STJAX_DATA."""
    folder = os.environ.get("STJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set STJAX_DATA to a folder with the four Toronto source files")
    return Path(folder).resolve()
