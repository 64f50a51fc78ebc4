"""Ready-made physical systems, each with named parameters, an example state and its Casimirs."""

from collections.abc import Callable, Mapping
from types import MappingProxyType

from clebschjax.systems.controlled_top import ControlledTop
from clebschjax.systems.heavy_top import HeavyTop
from clebschjax.systems.kida import Kida
from clebschjax.systems.kirchhoff import Kirchhoff
from clebschjax.systems.magnet import Magnet
from clebschjax.systems.model import Model
from clebschjax.systems.movable_top import MovableTop
from clebschjax.systems.parts.lattice import Lattice
from clebschjax.systems.point_vortices import PointVortices
from clebschjax.systems.rigid_body import RigidBody
from clebschjax.systems.rigid_body_n import RigidBodyN
from clebschjax.systems.spacecraft import Spacecraft
from clebschjax.systems.spin_chain import SpinChain
from clebschjax.systems.spin_lattice import SpinLattice
from clebschjax.systems.thermal_magnet import ThermalMagnet
from clebschjax.systems.zeitlin import Zeitlin

# The systems that by default have no forcing, noise or x, under their names on the command line.
CATALOGUE: Mapping[str, Callable[..., Model]] = MappingProxyType(
    {
        "kida": Kida,
        "controlled-top": ControlledTop,
        "movable-top": MovableTop,
        "rigid-body": RigidBody,
        "heavy-top": HeavyTop,
        "kirchhoff": Kirchhoff,
        "rigid-body-n": RigidBodyN,
        "spin-chain": SpinChain,
        "point-vortices": PointVortices,
        "zeitlin": Zeitlin,
    }
)

__all__ = [
    "CATALOGUE",
    "ControlledTop",
    "HeavyTop",
    "Kida",
    "Kirchhoff",
    "Lattice",
    "Magnet",
    "Model",
    "MovableTop",
    "PointVortices",
    "RigidBody",
    "RigidBodyN",
    "Spacecraft",
    "SpinChain",
    "SpinLattice",
    "ThermalMagnet",
    "Zeitlin",
]
