"""The names that people give to columns, years, ages, seasons and modes."""

from __future__ import annotations

import re

from jaxband._data import AGES, SEASONS
from jaxband._errors import choices
from jaxband._io.cells import Cell, key

_MARKING = "(band(ed|ing)?|ring(ed|ing)?|tag(ged|ging)?|mark(ed|ing)?|released?|rel|b)"
_FINDING = "(recover(y|ed)|recov|rec|return(ed)?|encounter(ed)?|found|death|shot|harvest|r)"
_CREATURES = "(birds|ducks|geese|fish|animals|individuals)"
_ANIMALS = f"({_CREATURES}|bands|tags|rings)"
_NUMBER = f"(n|no|nr|num|number|count|total)?(of)?{_ANIMALS}?"
_FOUND = "(recovered|recoveries|returned|returns|reported|found|seen(again)?|recaptured)"
_MARKED = "(release[ds]|banded|bandings|ringed|tagged|marked)"
_YEAR = "(years?|yr)"
_HOW_MANY = f"(n|no|nr|num|number|count|total)(of)?{_CREATURES}|{_CREATURES}count"

#: The meaning of a header, by its letters and digits alone. The first match counts.
_ROLES = {
    "year": rf"{_YEAR}((of)?{_MARKING})?i?|{_MARKING}{_YEAR}i?",
    "released": rf"{_NUMBER}{_MARKED}({_ANIMALS}|ni?|number|count|total)?|ni?",
    "age": rf"age(class|group)?((at|when)?{_MARKING})?|{_MARKING}age",
    "season": rf"({_MARKING})?season((of)?{_MARKING})?",
    "mode": rf"({_FINDING})?mode|modeofrecovery",
    "recovery_year": rf"{_YEAR}(of)?{_FINDING}j?|{_FINDING}({_YEAR}|season)j?|huntingseason",
    "never": rf"{_NUMBER}(not|never|un|non?)({_FOUND}|recovery|recov|rec)|never|nr",
    "total": rf"(row|grand)?(totals?|sum)({_NUMBER}{_FOUND})?|{_FOUND}total|allyears",
    "count": rf"{_NUMBER}(recovered|recoveries|returned|returns)|counts?|number|ri|{_HOW_MANY}",
    "history": r"ch|(capture|encounter)?history",
    "frequency": r"freq|frequency",
    "remark": r"notes?|comments?|remarks?|(direct)?recoveryrate|percent(age)?(recovered)?",
}
_ROLE_PATTERNS = {role: re.compile(pattern) for role, pattern in _ROLES.items()}

_YEAR_LABEL = re.compile(
    r"(?P<year>\d{1,4}|[12][,. ']\d{3})(?:[.,]0{1,2})?(?: ?[-/\u2013_] ?(?P<next>\d{2}|\d{4}))?",
    re.ASCII,
)
_YEAR_PREFIX = re.compile(rf"^({_FINDING}|recoveries|[xy])?[ _.]*({_YEAR}|in)?[ _.]*(?=\d)", re.I)
_YEAR_SUFFIX = re.compile(r"[ _.]*(recoveries|recovered|returns|season)$", re.IGNORECASE)

_AGES = {
    "young": "young y hy hatchyear hatchingyear juvenile juv j local l immature imm yoy "
    "youngoftheyear youngofyear firstyear pullus pulli chick nestling duckling gosling fledgling",
    "subadult": "subadult sub yearling",
    "adult": "adult ad a ahy afterhatchyear afterhatchingyear sy secondyear asy aftersecondyear "
    "ty thirdyear aty afterthirdyear",
}
_AGE_OF = {name: age for age, names in _AGES.items() for name in names.split()}
_MODE_OF = {"solicited": "solicited"} | dict.fromkeys(
    ("reported", "unsolicited", "nonsolicited", "notsolicited"), "reported"
)


def role(header: object) -> str | None:
    """What a column holds, to judge by its name."""
    if "%" in str(header) and re.fullmatch(rf"{_FOUND}?", key(header)):
        return "remark"
    name = key(header)
    return next((role for role, pattern in _ROLE_PATTERNS.items() if pattern.fullmatch(name)), None)


def counts_animals(header: object) -> bool:
    """Whether a header says "number of birds", and nothing of what became of them."""
    return re.fullmatch(_HOW_MANY, key(header)) is not None


def year_of_header(header: str) -> int | None:
    """The recovery year in a header such as 1967, X1967, "Year 3" or 1967-68."""
    try:
        return year(_YEAR_SUFFIX.sub("", _YEAR_PREFIX.sub("", header)))
    except ValueError:
        return None


def year(cell: Cell) -> int:
    """A year, or the first year of a season such as 1967-68."""
    match = _YEAR_LABEL.fullmatch(str(cell))
    if match:
        first = int(re.sub(r"\D", "", match["year"]))
        if not match["next"] or str(first + 1).endswith(match["next"]):
            return first
    raise ValueError(
        "is not a year. Give a whole year such as 1967; anything else about a cohort goes in a "
        "column of its own."
    )


def age(cell: Cell) -> str:
    """An age at banding: a class, or whole years as text."""
    if whole := re.fullmatch(r"(\d{1,3})([.,]0+)?", str(cell), re.ASCII):
        return str(int(whole[1]))
    for name in (key(cell), key(cell).removesuffix("s")):
        if name in _AGE_OF:
            return _AGE_OF[name]
    raise ValueError(f"is not a known age. {choices(cell, AGES)} Or give whole years.")


def season(cell: Cell) -> str:
    """A season of banding."""
    name = re.sub("(hunting|hunt)?(season)?$", "", key(cell), count=1)
    if name not in SEASONS:
        raise ValueError(f"is not a known season. {choices(cell, SEASONS)}")
    return name


def mode(cell: Cell) -> str:
    """A way in which bands come back."""
    return _MODE_OF.get(key(cell), label(cell).lower())


def label(cell: Cell) -> str:
    """The name of a group."""
    if cell == "":
        raise ValueError("is no label. Fill it in on every row, or remove the column.")
    return str(cell)
