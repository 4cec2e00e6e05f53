"""Each likelihood is of one kind of data. Match a model to its table, or say why they differ."""

from collections.abc import Iterable

import numpy as np

from jaxband import _encounters
from jaxband._data import Recoveries
from jaxband._encounters import KINDS, Encounters
from jaxband._errors import ModelError
from jaxband._io.reader import read
from jaxband._io.sources import Source
from jaxband._spec.family import Family

FAMILIES = {"dead": "Brownie", "recovered": "UnknownRinged", "live": "CJS", "live-dead": "Burnham"}


def read_for(model: Family, source: Source | Recoveries) -> Recoveries:
    """The table in a source. A file cannot say that it holds live birds, so their model does."""
    kind = model._likelihood.kind
    is_told = kind in _encounters.MODES and not isinstance(source, Recoveries)
    return read(source, encounters=kind if is_told else None)


def suited(model: Family, data: Recoveries) -> Recoveries:
    """The table as the model's likelihood takes it. A plan, which has no counts, suits any."""
    wanted, family = model._likelihood.kind, type(model).__name__
    if data._kind == wanted:
        return data
    if data._kind == "dead" and (wanted == "recovered" or not data.counts.any()):
        return _encounters.as_kind(data, wanted)
    remedy = ""
    if data._kind == "live-dead":
        remedy = f", or take that part of it with jb.read(data, encounters={wanted!r})"
    elif wanted in _encounters.MODES:
        remedy = f", or read the histories or records with encounters={wanted!r}"
    elif data._kind == "recovered":
        remedy = ", or add the numbers: a column 'released', or the last row of a MARK matrix"
    raise ModelError(
        f"{family} is for {KINDS[wanted]}, but the table has {KINDS[data._kind]}. "
        f"Use {FAMILIES[data._kind]}{remedy}."
    )


def check_comparable(models: Iterable[Family]) -> None:
    """Refuse to set likelihoods of different data beside each other."""
    families = {model._likelihood.kind: type(model).__name__ for model in models}
    if len(families) > 1:
        each = (f"{family}'s is of {KINDS[kind]}" for kind, family in families.items())
        raise ModelError(
            "Likelihoods of different data cannot be ranked or tested against each other: "
            f"{', and '.join(each)}. Compare the models of each kind by themselves."
        )


def check_sufficient(model: Family, data: Recoveries, labels: Iterable[str]) -> None:
    """Refuse a model that tells apart, by these labels, birds that a pooled m-array has mixed."""
    if not (isinstance(data, Encounters) and data._pooled):
        return
    labels = set(labels)
    needed: list[str] = [label for label in ("cohort", "Age", "new") if label in labels]
    if "age" in labels and (model.age_classes or 1) > _classes(data):
        needed.append(f"{model.age_classes} age classes")
    if needed:
        raise ModelError(
            f"{model.name} needs {' and '.join(needed)}, but an m-array pools the birds of each "
            "release, whenever they were banded. Read the histories, or use a simpler formula."
        )


def _classes(data: Encounters) -> int:
    """The number of age classes that the rows tell apart. The oldest may hold any older birds."""
    if "age" not in data.cohorts:
        return 1
    labels = data.cohorts["age"].replace({"young": "0", "subadult": "1", "adult": "-1"})
    ages = labels.to_numpy(dtype=object).astype(int)
    return int(ages.max() + 1 + np.any(ages < 0)) or 1
