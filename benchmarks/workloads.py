"""The two systems of the paper and a chaotic top, with the sparse vector fields that the peers are given."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import clebschjax as cj
from benchmarks.sizes import Sizes

Components = Sequence[Any]


@dataclass(frozen=True)
class Workload:
    """A system, and dμ/dt in plain arithmetic that suits floats, arrays and expressions.

    A run lasts as long as 1,000 steps of `dt`.
    """

    name: str
    model: cj.systems.Model
    field: Callable[[Components], Components]
    dt: float


def _kida() -> Workload:
    model = cj.systems.Kida()
    epsilon, omega = model.parameters["epsilon"], model.parameters["omega"]

    def field(mu: Components) -> Components:
        rate = omega + (math.pi / 8) / (math.pi / 8 - mu[2])
        return rate * mu[1] + epsilon * mu[2], -rate * mu[0], epsilon * mu[0]

    return Workload("Kida", model, field, model.dt)


def _top() -> Workload:
    model = cj.systems.ControlledTop()
    values = model.parameters
    rho, i1, i3 = values["rho"], values["transverse_inertia"], values["axial_inertia"]
    ml = values["top_mass"] * values["length"]
    k, weight = 1 / (i1 * rho - ml**2), ml * values["gravity"]

    def field(mu: Components) -> Components:
        pi, p, gamma = mu[:3], mu[3:6], mu[6:]
        omega = k * rho * pi[0] + k * ml * p[1], k * rho * pi[1] - k * ml * p[0], 1 / i3 * pi[2]
        v = k * i1 * p[0] - k * ml * pi[1], k * i1 * p[1] + k * ml * pi[0], 1 / rho * p[2]
        spin, push = cross(pi, omega), cross(p, v)
        torque = (
            spin[0] + push[0] + weight * gamma[1],
            spin[1] + push[1] - weight * gamma[0],
            spin[2] + push[2],
        )
        return *torque, *cross(p, omega), *cross(gamma, omega)

    return Workload("top", model, field, model.dt)


def _chaotic_top() -> Workload:
    model = cj.systems.HeavyTop()
    values = model.parameters
    inverses, arm = 1 / np.array(values["inertia"]), values["weight"] * values["center_of_mass"][1]

    def field(mu: Components) -> Components:
        pi, gamma = mu[:3], mu[3:]
        omega = [float(k) * x for k, x in zip(inverses, pi, strict=True)]
        spin = cross(pi, omega)
        torque = spin[0] - float(arm) * gamma[2], spin[1], spin[2] + float(arm) * gamma[0]
        return *torque, *cross(gamma, omega)

    # Its errors grow about a hundredfold in this time.
    return Workload("chaotic top", model, field, dt=0.02)


def cross(a: Components, b: Components) -> Components:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


WORKLOADS = {workload.name: workload for workload in (_kida(), _top(), _chaotic_top())}


def chosen(sizes: Sizes) -> list[Workload]:
    return [WORKLOADS[name] for name in sizes.workloads]
