"""What a model can estimate from a design, whatever the counts turn out to be.

The expected information is J'WJ, with J the Jacobian of the cell probabilities, so it has J's rank
and null space. It is taken at random interior points, where no rate is at a boundary and no two
are equal by accident.
"""

from typing import NamedTuple

import numpy as np

from jaxband._fit.engine import Engine


class Identified(NamedTuple):
    """The number of estimable parameters, and whether each labelled row is confounded."""

    rank: int
    confounded: np.ndarray


def identify(engine: Engine) -> Identified:
    """Work out the rank, and the rows that change along a direction that changes no cell."""
    found = []
    for seed in range(2):
        found.append(_at(engine, engine.interior(0.5, seed)))
        if found[-1].rank == engine.compiled.n_free:
            break
    return max(found, key=lambda one: one.rank)


def _at(engine: Engine, point: np.ndarray) -> Identified:
    compiled = engine.compiled
    released = 1000.0 * compiled.birds.informative
    expected = released[:, None, None] * engine.at(point)[1]
    _, matrices = engine.maximise(released, expected, point, first=0, last=1e-100, iterations=1)
    n = compiled.n_free
    information, jacobian = matrices.hessian[:n, :n], matrices.jacobian[:, :n]
    size = np.diag(information)
    scale = 1 / np.sqrt(np.where(size > 1e-20 * size.max(initial=0), size, size.max(initial=0) + 1))
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    flat = values < 1e-11
    along = np.linalg.norm((jacobian * scale) @ vectors[:, flat], axis=1)
    return Identified(int((~flat).sum()), along > 1e-5 * np.linalg.norm(jacobian * scale, axis=1))
