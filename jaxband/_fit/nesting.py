"""Whether one model is a special case of another, whatever their families and formulas."""

from jaxband._errors import ModelError
from jaxband._fit.result import Fit, saturated_loglik


def check(null: Fit, general: Fit) -> None:
    """Refuse two fits of one table unless `general` has more parameters and can mimic `null`.

    It can if it fits, exactly, the expected table of a random point of the simpler model.
    """
    simple, engine = null._engine, general._engine
    released = 1000.0 * simple.compiled.birds.informative
    counts = released[:, None, None] * simple.at(simple.interior(0.5, seed=0))[1]
    exact = saturated_loglik(released, counts) - 1e-6
    starts = (engine.start, *map(engine.restart, range(3)))
    if null.n_parameters >= general.n_parameters or not any(
        engine.maximise(released, counts, start)[0].loglik[0] > exact for start in starts
    ):
        raise ModelError(
            f"{null.model.name} ({null.n_parameters} parameters) is not nested in "
            f"{general.model.name} ({general.n_parameters}), so a likelihood-ratio test does not "
            "apply. Give a model and a more general one, or rank them by AICc."
        )
