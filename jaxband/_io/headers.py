"""Finding the header among the first rows of a file."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from jaxband._io.cells import clean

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
    def merit(self) -> tuple[bool, int, float, int]:
        """Greater for the better of two ways to split the same file."""
        return len(self.names) > 1, self.n_known, self.regularity, len(self.names)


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
    at = merits.index(max(merits))
    names = texts[at]
    if at + 1 < len(texts) and _is_second_tier(names, texts[at + 1], known):
        at += 1
        names = [low or high for high, low in zip_longest(names, texts[at], fillvalue="")]
    widths = [
        len(row) for row, count in zip(texts[at + 1 :], filled[at + 1 :], strict=True) if count
    ]
    regularity = widths.count(len(names)) / max(len(widths), 1)
    return Header(names, at + 1, sum(map(known, names)), regularity)


def _is_second_tier(upper: list[str], lower: list[str], known: Known) -> bool:
    """Whether `lower` names the columns under a spanning heading, such as "Recovery year"."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    under_blanks = [i for i, (high, low) in enumerate(pairs) if low and not high]
    if not under_blanks:
        return False
    left_of_heading = pairs[: max(under_blanks[0] - 1, 0)]
    return any(known(high) for high, _ in left_of_heading) and not any(
        low for _, low in left_of_heading
    )
