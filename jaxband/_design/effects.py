"""Find out by trial where each of a family's rates has an effect, so that it need not say."""

import functools
from typing import NamedTuple

import numpy as np

from jaxband._core import programs
from jaxband._core.likelihood import Rules
from jaxband._design.bird_years import BirdYears
from jaxband._errors import JaxbandError, ModelError
from jaxband._spec.family import IntervalCall


class Effects(NamedTuple):
    """A kind of bird-year is one setting of the flags (young, new, late), a bit for each."""

    on_survival: np.ndarray  #: (slot, kind)
    on_recovery: np.ndarray  #: (slot, kind)
    log_linear: bool


def used(call: IntervalCall, birds: BirdYears, facts: dict[str, np.ndarray]) -> np.ndarray:
    """Whether each slot has an effect in each bird-year. The last year's survival has none."""
    found = probe(call, tuple(sorted(facts)))
    kind = np.zeros(len(birds), dtype=int)
    for bit, name in enumerate(sorted(set(facts) - {"length"})):
        kind |= facts[name].astype(int) << bit
    not_last = birds.step < len(birds.years) - 1
    return found.on_recovery[:, kind] | (found.on_survival[:, kind] & not_last)


@functools.lru_cache(maxsize=256)
def probe(call: IntervalCall, facts: tuple[str, ...]) -> Effects:
    """Nudge each slot in turn, from two points, for each kind of bird-year."""
    n_slots = max(np.max(slot) for _, slot in call.call.slots) + 1
    flags = sorted(set(facts) - {"length"})
    kinds = np.arange(2 ** len(flags))[:, None, None]
    given = {name: (kinds >> bit) & 1 == 1 for bit, name in enumerate(flags)}
    given |= {"length": np.full(kinds.shape, 1.3)} if "length" in facts else {}
    points = np.linspace([0.31, 0.17], [0.43, 0.29], n_slots)[:, None, :, None]
    rates = points * (1 + 0.1 * np.eye(n_slots, n_slots + 1))[:, None, None]
    try:
        survival, recovery = programs.interval(Rules((), call), rates.repeat(len(kinds), 1), given)
    except JaxbandError:
        raise
    except Exception as error:
        raise ModelError(
            f"{call.family}.interval failed: {str(error).splitlines()[0].rstrip('.')}. It must "
            "return an Interval, made with arithmetic and jax.numpy (jnp.where in place of `if`)."
        ) from None
    outputs = np.concatenate([survival[None], recovery])  # (output, kind, point, nudge)
    nudged, base = outputs[..., :-1], outputs[..., -1:]
    moved = (np.abs(nudged - base) > 1e-12).any(axis=2)
    same_ratio = np.allclose(
        nudged[:, :, 0] * base[:, :, 1], nudged[:, :, 1] * base[:, :, 0], 1e-9, 0
    )
    return Effects(moved[0].T, moved[1:].any(axis=0).T, same_ratio)
