"""Formulas: reading them, and turning them into design matrices of full rank."""

import ast
import functools
import re
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxband._errors import JaxbandWarning, ModelError

#: Functions of R's that formulaic lacks.
FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "ifelse": np.where, "factor": TRANSFORMS["C"]}


@dataclass(frozen=True)
class Formula:
    """A parsed formula: the names of all its variables, its fixed terms and its random ones."""

    text: str
    variables: frozenset[str]
    terms: Any = field(compare=False, repr=False)
    random: tuple["RandomTerm", ...] = ()


@dataclass(frozen=True)
class RandomTerm:
    """``(effects | factors)``, or ``(effects | tag | factors)`` if terms with one tag correlate."""

    effects: Formula
    tag: str | None
    factors: tuple[str, ...]


_RANDOM = re.compile(r"`[^`]*`|\(([^()|]+)\|(?:([^()|]+)\|)?([^()|]+)\)")


def parse(text: object) -> Formula:
    """Read a one-sided formula. The tilde may be left out."""
    if not isinstance(text, str) or not text.strip(" ~"):
        raise ModelError(f'The formula is {text!r}. Write it as text, such as "~ 1" or "~ time".')
    return _parse("~ " + text.strip().removeprefix("~").strip())


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> Formula:
    example = 'Write it like "~ 1", "~ time" or "~ age * time + sex".'
    random = []

    def take_out(match: re.Match[str]) -> str:
        effects, tag, factors = match.groups()
        if factors is None:  # a name in backticks
            return match[0]
        before, after = text[: match.start()].rstrip(), text[match.end() :].lstrip()
        if (
            before[-1] not in "~+"
            or after[:1] not in "+-"
            or before.count("(") != before.count(")")
        ):
            raise ModelError(f"In {text!r}, {match[0]} must be joined to other terms by +.")
        names = tuple(name.strip().strip("`") for name in factors.split(":"))
        random.append(RandomTerm(parse(effects), tag and tag.strip(), names))
        return "__random__"

    fixed = _RANDOM.sub(take_out, text) + (" - __random__" if random else "")
    # R writes a power as ^, which inside I() would be Python's exclusive or.
    fixed = re.sub(r"(`[^`]*`|'[^']*'|\"[^\"]*\")|\^", lambda match: match[1] or "**", fixed)
    try:
        terms = formulaic.Formula(fixed)
        if not isinstance(terms, formulaic.SimpleFormula):
            raise ModelError("it has more than one part")
        variables = frozenset(name for term in terms for f in term.factors for name in _names(f))
    except Exception as error:  # formulaic lets Python's own parser errors through
        raise ModelError(
            f"The formula {text!r} cannot be read: {_first_line(error)}. {example}"
        ) from None
    if not len(terms):
        raise ModelError(f"The formula {text!r} has no terms. {example}")
    for term in random:
        variables |= term.effects.variables | set(term.factors)
    return Formula(text, variables, terms, tuple(random))


def _names(factor: Any) -> set[str]:
    """The variables in a factor. formulaic's own list misses those inside `scale` and the like."""
    if factor.eval_method.value != "python":
        return {factor.expr} if factor.eval_method.value == "lookup" else set()
    quoted = re.findall(r"`([^`]*)`", factor.expr)
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "None", factor.expr), mode="eval")))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = {
        n.id
        for n in nodes
        if isinstance(n, ast.Name) and (n not in called or n.id not in TRANSFORMS | FUNCTIONS)
    }
    return names - {"np", "contr"} | set(quoted)


def crossed(formula: Formula, factor: str) -> Formula:
    """The formula's fixed terms, separately for each level of a factor."""
    own = parse(f"~ 0 + {factor}").terms[0]
    terms = [own if str(term) == "1" else own * term for term in formula.terms]
    return replace(formula, terms=formulaic.SimpleFormula(terms))


def _first_line(error: Exception) -> str:
    return re.split(r"\n|\. This ", str(error))[0].rstrip(".")


@dataclass(frozen=True, eq=False)
class Columns:
    """A design matrix without aliased columns, and the means to make it for other values."""

    values: np.ndarray
    names: list[str]
    spec: Any
    kept: np.ndarray


def columns(formula: Formula, frame: pd.DataFrame) -> Columns:
    """The design matrix for the rows of `frame`. Only the formula is evaluated, never the data."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            made = formula.terms.get_model_matrix(
                frame, output="numpy", na_action="ignore", context=FUNCTIONS
            )
        values = np.asarray(made, dtype=float)
    except Exception as error:
        raise ModelError(
            f"The formula {formula.text!r} cannot be evaluated: {_first_line(error)}. Note that "
            "time, age, cohort and groups are factors; Time, Age and Cohort are numbers."
        ) from None
    names = list(made.model_spec.column_names)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise ModelError(
            f"In the formula {formula.text!r}, {names[column]} is {values[row, column]} where "
            f"{frame.iloc[row].to_dict()}. Change the term or the covariate."
        )
    kept = _independent(values)
    for term, own in made.model_spec.term_indices.items():
        is_code = any(factor.eval_method.value == "python" for factor in term.factors)
        if is_code and own and len(frame) > 1 and not np.ptp(values[:, own], axis=0).any():
            warnings.warn(
                f"In the formula {formula.text!r}, {term} is the same for every rate, so it tells "
                "none apart. Check its spelling; years are numbers, and labels are text.",
                JaxbandWarning,
                stacklevel=2,
            )
    return Columns(values[:, kept], [names[column] for column in kept], made.model_spec, kept)


def _independent(matrix: np.ndarray) -> np.ndarray:
    """The columns that are not combinations of earlier ones, as R's `lm` keeps them."""
    basis = np.empty((min(matrix.shape), len(matrix)))
    kept: list[int] = []
    for index, column in enumerate(matrix.T):
        rest, known = column, basis[: len(kept)]
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - (known @ rest) @ known
        if np.linalg.norm(rest) > 1e-10 * np.linalg.norm(column):
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(index)
    return np.array(kept, dtype=int)
