import os

# The workers of pytest-xdist use every core already, and spinning BLAS threads would hold them up.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
import traceback
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Tracing makes many long-lived objects, and by default the collector spends 9% of a run on them.
gc.set_threshold(100_000, 20, 20)


def pytest_addoption(parser):
    parser.addoption(
        "--strict-jax", action="store_true", help="forbid implicit promotion of types and ranks"
    )


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    """With --strict-jax, a test whose own lines promote implicitly is run again without it."""
    if not pyfuncitem.config.getoption("--strict-jax"):
        return (yield)
    try:
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            return (yield)
    except ValueError as error:
        if "promotion" not in str(error) or _arose_in_the_package(error):
            raise
    names = pyfuncitem._fixtureinfo.argnames
    pyfuncitem.obj(**{name: pyfuncitem.funcargs[name] for name in names})
    return True


def _arose_in_the_package(error):
    folders = (Path(frame.filename).parts for frame in traceback.extract_tb(error.__traceback__))
    ours = [parts for parts in folders if {"tests", "clebschjax"} & set(parts[-4:])]
    return "tests" not in ours[-1][-4:]
