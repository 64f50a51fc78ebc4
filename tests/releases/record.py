"""Store what a release makes of the samples: their pickles, their files, and what those hold.

Run it once for a release, with that release's tree first on the path:

    PYTHONPATH=TREE:. python -P -m tests.releases.record COMMIT
"""

import enum
import gzip
import pickle
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

import clebschjax as cj
from tests.releases import samples

FOLDER = Path(__file__).parent
TIMES = np.array([-1.0, 0.5, 1.0, 1.75, 9.0])


def is_ours(thing):
    return type(thing).__module__.startswith("clebschjax.")


def attributes(thing):
    for name in dir(thing):
        if not name.startswith("_"):
            with suppress(ValueError):  # Such as the reciprocal vectors of a lattice with no cell.
                yield name, getattr(thing, name)


def contents(thing):
    """The public attributes of an object and of its parts, as builtins and NumPy arrays."""
    if isinstance(thing, enum.Enum):
        return thing.name, thing.value
    if isinstance(thing, jax.Array | np.ndarray):
        return np.asarray(thing)
    if is_ours(thing):
        thing = dict(attributes(thing))
    if isinstance(thing, Mapping):
        # The parts of a bound Hamiltonian or of a Casimir are not public.
        return {x: None if callable(y) else contents(y) for x, y in thing.items()}
    return list(map(contents, thing)) if isinstance(thing, list | tuple) else thing


def state_of(algebra):
    return np.cos(np.arange(1.0, algebra.dim + 1))


def start_of(system):
    """A state of a system, as the keywords of `solve`."""
    start = {"mu0": state_of(system.algebra)}
    if hasattr(system, "rates"):
        attitude = {"attitude": np.eye(3)} if "with_attitude" in repr(system) else {}
        own = system.default_x0
        start["x0"] = {"cost": 0.5, **attitude} if own is None else own
    return start


def behaviour(thing):
    """What an algebra, a system or a signal computes at one point."""
    if isinstance(thing, cj.LieAlgebra):
        mu = state_of(thing)
        casimirs = {name: casimir(mu) for name, casimir in thing.casimirs.items()}
        return thing.bracket(mu, mu[::-1]), thing.coadjoint(mu[::-1], mu), casimirs
    if hasattr(thing, "hamiltonian"):
        point = 0.5, *start_of(thing).values(), None
        noise = getattr(thing, "noise", None)  # The first release had none.
        return thing.energy(*point), thing.vector_field(*point), noise and noise(*point)
    return thing(TIMES)


def recorded(name, make):
    thing = make()
    entry = {"pickle": pickle.dumps(thing), "contents": contents(thing)}
    if name in samples.ALGEBRAS | samples.SYSTEMS | samples.SIGNALS:
        entry["behaviour"] = contents(jax.jit(lambda: behaviour(thing))())
    if name in samples.RUNS:
        with tempfile.TemporaryDirectory() as folder:
            cj.save(path := Path(folder, "run.npz"), thing)
            entry |= {"file": path.read_bytes(), "resumed": contents(make.resumed(path))}
    return entry


def main(release):
    tree = Path(cj.__file__).parents[1]
    print(f"Recording {tree} as {release}")
    stored = pickle.dumps({name: recorded(name, make) for name, make in samples.SAMPLES.items()})
    for folder in tree, FOLDER, sys.prefix, tempfile.gettempdir():
        assert f"{folder}/".encode() not in stored, f"The path {folder} would be stored."
    (FOLDER / f"{release}.pickle.gz").write_bytes(gzip.compress(stored, mtime=0))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
