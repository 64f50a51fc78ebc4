"""The benchmark suite. Run `python -m benchmarks --help` from the checkout.

The settings are made on import, so that the processes which some sections start share them.
"""

import os

# Spare diffrax its run-time error checks.
os.environ.setdefault("EQX_ON_ERROR", "nan")
# quflow is fastest so.
os.environ.setdefault("NUMBA_NUM_THREADS", "1")
# Leave room on a GPU for those other processes.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax

jax.config.update("jax_enable_x64", True)
