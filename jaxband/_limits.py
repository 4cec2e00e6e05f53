"""Limits on input, far above real use, so that a wrong file is refused before it fills memory."""

from jaxband._errors import DataError

MEGABYTE = 10**6

TABLE_BYTES = 200 * MEGABYTE
RECORD_BYTES = 8_000 * MEGABYTE
#: The unpacked size, since a small workbook can unpack to any size.
WORKBOOK_BYTES = 500 * MEGABYTE
LINE_CHARACTERS = 1_000_000
COLUMNS = 1_000
YEARS = 200
COHORTS = 500_000
CELLS = 50_000_000
BIRDS = 10**12


def check(amount: float, limit: int, what: str, remedy: str) -> None:
    """Refuse an `amount` of `what` that is over its limit."""
    if amount > limit:
        raise DataError(f"There are {amount:,.0f} {what}; the limit is {limit:,}. {remedy}")


def check_shape(cohorts: int, years: int, modes: int, source: str) -> None:
    """Refuse a recovery table that is too large, before its array is made."""
    check(years, YEARS, f"recovery years in {source}", "Look for a mistyped year.")
    remedy = "Leave out a column that sets single birds apart, or round the bird covariates."
    check(cohorts, COHORTS, f"cohorts in {source}", remedy)
    check(cohorts * years * modes, CELLS, f"cells (cohort x year x mode) in {source}", remedy)
