"""The number of devices is fixed when JAX starts, so on_four_devices.py gets its own process."""

from pathlib import Path

import pytest

from tests.support import assert_succeeds, start_python

PYTEST = """
import sys, jax, pytest
jax.config.update("jax_num_cpu_devices", 4)
sys.exit(pytest.main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_on_four_devices():
    cases = Path(__file__).with_name("on_four_devices.py")
    assert_succeeds(start_python(PYTEST, cases, "-q", "-p", "no:cacheprovider"))
