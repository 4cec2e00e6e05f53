"""Pad a model's arrays to standard sizes, so that one compiled program serves many models."""

import math
from typing import NamedTuple

import numpy as np

from jaxband._core.likelihood import Arrays


class Sizes(NamedTuple):
    """The dimensions in which models of one table differ."""

    rows: int
    coefficients: int
    tracks: int
    implied: int


SMALLEST = Sizes(rows=64, coefficients=48, tracks=4, implied=32)


def sizes(arrays: Arrays) -> Sizes:
    """The sizes that a model needs."""
    implied = max((rows.shape[1] for rows in arrays.implied), default=0)
    n_rows, n_coefficients = arrays.matrix.shape
    return Sizes(n_rows, max(n_coefficients, 1), arrays.grid.successor.shape[1], implied)


def standard(*needs: Sizes) -> Sizes:
    """The least standard sizes that hold all of these. They rise by a quarter to a half."""

    def round_up(size: int) -> int:
        step = 2 ** max(int(math.log2(size)) - 2, 0)
        return -(-size // step) * step

    # With bird covariates there are thousands of tracks, and idle coefficients cost too much.
    least = SMALLEST if max(need.tracks for need in needs) < 256 else Sizes(1, 1, 1, 1)
    return Sizes(*(round_up(max(column)) for column in zip(least, *needs, strict=True)))


def pad(arrays: Arrays, to: Sizes) -> tuple[Arrays, np.ndarray]:
    """The padded arrays, and where the reported rows of the originals now stand.

    Every addition is inert: rows copy the last (the spare) row, coefficients are not free, and no
    bird enters the new tracks.
    """
    n_rows = len(arrays.matrix)
    spare = n_rows - 1

    def grow(array: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
        more = np.full((*array.shape[:-1], size - array.shape[-1]), fill, dtype=array.dtype)
        return np.concatenate([array, more], axis=-1)

    grid = arrays.grid
    places = [np.arange(n_rows)]
    places += [
        to.rows + i * to.implied + np.arange(rows.shape[1]) for i, rows in enumerate(arrays.implied)
    ]
    padded = Arrays(
        matrix=np.ascontiguousarray(grow(grow(arrays.matrix, to.coefficients).T, to.rows).T),
        offset=grow(arrays.offset, to.rows, arrays.offset[spare]),
        link=grow(arrays.link, to.rows, -1),
        weight=grow(arrays.weight, to.rows),
        free=grow(arrays.free, to.coefficients),
        variance=grow(arrays.variance, to.coefficients),
        grid=grid._replace(
            rows=grow(grid.rows, to.tracks, spare),
            successor=grow(grid.successor, to.tracks),
            entries=grow(grid.entries, to.tracks),
            facts={name: grow(fact, to.tracks, 1) for name, fact in grid.facts.items()},
        ),
        implied=tuple(grow(rows, to.implied, spare) for rows in arrays.implied),
        probability=grow(
            arrays.probability[:n_rows], to.rows + len(arrays.implied) * to.implied, 1
        ),
    )
    return padded, np.concatenate(places)
