import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from clebschjax.geometry.system import LiePoissonSystem


@pytest.fixture
def flow():
    """Integrate a system, or a right side f(t, y), with DOP853, and return it at the times ts."""

    def integrate(field, start, ts):
        if isinstance(field, LiePoissonSystem):
            field = jax.jit(field.vector_field)
        span, start = (0.0, ts[-1]), np.asarray(start)
        return solve_ivp(field, span, start, "DOP853", ts, rtol=1e-12, atol=1e-14).y.T

    return integrate
