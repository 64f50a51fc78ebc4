import jax
import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def quick_to_compile():
    """These tests spend nearly all their time compiling. The manual's examples run optimized."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    plt.switch_backend("agg")
    yield
    plt.close("all")
    jax.config.update("jax_disable_most_optimizations", before)
