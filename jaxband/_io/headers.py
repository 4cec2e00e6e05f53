"""Finding the header among the first rows of a file."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from jaxband._io.cells import clean, key
from jaxband._io.numerals import is_number
from jaxband._io.vocabulary import year_of_header

#: Says whether a header is one that the reader is looking for.
Known = Callable[[str], bool]


@dataclass(frozen=True)
class Header:
    """The names of a table's columns.

    Attributes:
        n_rows: Rows up to and including the header.
        n_known: Names that the reader was looking for.
        regularity: The share of the rows below that have as many cells as the header.
    """

    names: list[str]
    n_rows: int
    n_known: int
    regularity: float

    @property
    def merit(self) -> tuple[bool, bool, int, float, int]:
        """Greater for the better of two ways to split the same file."""
        width = len(self.names)
        return width > 1, self.regularity > 0, self.n_known, self.regularity, width


def find_header(rows: Sequence[Sequence[Any]], known: Known) -> Header:
    """The first row with the most known names or, with none, the first as full as the rest."""
    texts = [[str(clean(cell)) for cell in row] for row in rows]
    filled = [sum(map(bool, row)) for row in texts]
    if not any(filled):
        return Header([], len(rows), 0, 0)
    usual = statistics.median_low(count for count in filled if count)
    merits = [
        (len(set(filter(known, row))), count >= min(2, usual), count >= usual)
        for row, count in zip(texts, filled, strict=True)
    ]
    at = _first_of_its_kind(texts, merits.index(max(merits)))
    names = texts[at]
    if at + 1 < len(texts) and _is_second_tier(names, texts[at + 1]):
        at += 1
        names = [
            low if low[:1].isdigit() else f"{high} {low}".strip()
            for high, low in zip_longest(names, texts[at], fillvalue="")
        ]
    below = [row for row in texts[at + 1 :] if any(row)]
    # R's write.table numbers the rows and gives that column no header at all.
    numbered = [len(row) == len(names) + 1 and row[0] == str(n) for n, row in enumerate(below, 1)]
    if len(below) > 1 and all(numbered) and below[0][-1]:
        names = ["", *names]
    regularity = sum(len(row) == len(names) for row in below) / max(len(below), 1)
    return Header(names, at + 1, sum(map(known, names)), regularity)


def _first_of_its_kind(texts: list[list[str]], best: int) -> int:
    """The header of a like table above the `best` one, whose rows must not pass for a title."""
    names = {key(text) for text in texts[best] if text[:1].isalpha()}
    for at, row in enumerate(texts[:best]):
        own = {key(text) for text in row if text[:1].isalpha()}
        is_like = len(own & names) > max(1, len(own) / 2)
        if is_like and any(sum(map(is_number, below)) > 1 for below in texts[at + 1 : best]):
            return at
    return best


def _is_second_tier(upper: list[str], lower: list[str]) -> bool:
    """Whether `lower` lists a run of years under one spanning heading, and has no other number."""
    numbered = [at for at, text in enumerate(lower) if text[:1].isdigit()]
    years = [year_of_header(lower[at]) for at in numbered]
    if len(years) < 2 or years[0] is None or not numbered[0]:
        return False
    spanning = [upper[at] for at in numbered if at < len(upper) and upper[at]]
    return len(spanning) <= 1 and years == list(range(years[0], years[0] + len(years)))
