import gc
import os

import jax
import pytest
from hypothesis import settings

# The suite's time is nearly all compilation, so by default XLA is told to spend less on it.
if not os.environ.get("CFPJAX_TEST_OPTIMIZED"):
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
    flags += ["--xla_cpu_parallel_codegen_split_count=1"]
    flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()
gc.set_threshold(50_000)  # Tracing makes many objects, and the collector would walk them often.
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # They are a tenth of the time.

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Each compiled program holds thousands of memory maps, and a process may have few."""
    yield
    from cfpjax._src.programs import cache

    if len(cache._programs) > 24:
        cache._programs.clear()
        jax.clear_caches()


@pytest.fixture
def x64_off():
    """A float32 program, as JAX runs by default."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """It gets an entry for each program that XLA compiles."""
    seen = []

    def count(event, *_, **__):
        seen.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(count)
    yield seen
    jax.monitoring.unregister_event_duration_listener(count)
