"""The column names and codes of the Bird Banding Laboratory's three kinds of export."""

from __future__ import annotations

from collections.abc import Iterable

from jaxband._io.cells import key

#: Headers for each field: GameBirds, then a retrieval, then the NABBP release. They are compared
#: by letters and digits alone, so R's dotted forms match too.
HEADERS = {
    "band": ("BAND_NUM", "BAND"),
    "event": ("EVENT_TYPE",),
    "count": ("Count of Birds",),
    "year": ("B Year", "BANDING_YEAR", "EVENT_YEAR"),
    "month": ("B Month", "BANDING_MONTH", "EVENT_MONTH"),
    "species": ("Sp. Num.", "B_SPECIES_ID", "SPECIES_ID"),
    "age": ("Age", "B_AGE_CODE", "AGE_CODE"),
    "sex": ("Sex", "B_SEX_CODE", "SEX_CODE"),
    "status": ("Status", "B_BIRD_STATUS", "BIRD_STATUS"),
    "extra_info": ("Add Info", "B_EXTRA_INFO_CODE", "EXTRA_INFO"),
    "band_type": ("Band Type", "Band Type Orig", "B_BAND_TYPE_CODE"),
    "country": ("Country_code", "B_COUNTRY_CODE", "ISO_COUNTRY"),
    "flyway": ("B Flyway", "B_FLYWAY_CODE"),
    "region": ("B Region", "B_REGION"),
    "state": ("Region::State", "BRegion::State", "B_STATE_CODE", "ISO_SUBDIVISION"),
    "recovery_year": ("R Year", "ENCOUNTER_YEAR"),
    "recovery_month": ("R Month", "ENCOUNTER_MONTH"),
    "recovery_country": ("e_country_code",),
    "recovery_flyway": ("R Flyway", "E_FLYWAY_CODE"),
    "recovery_region": ("R Region", "E_REGION"),
    "recovery_state": ("e_state_code",),
    "how": ("How Obt", "E_HOW_OBTAINED_CODE", "HOW_OBTAINED"),
    "who": ("Who Reported", "E_WHO_OBTAINED_CODE", "WHO_OBTAINED"),
    "why": ("Why (pre 1994) - Report Method (after 1994)", "E_WHY_REPORTED_CODE"),
    "condition": ("Pres. Cond.", "E_PRESENT_CONDITION_CODE"),
}

#: What the codes of a field mean. A filter may use either the code or this word.
MEANINGS = {
    "age": {"0": "unknown"} | dict.fromkeys("234", "young") | dict.fromkeys("15678", "adult"),
    "sex": {"0": "unknown", "4": "male", "5": "female", "6": "male", "7": "female"},
    "how": {"0": "found dead", "1": "shot"}
    | dict.fromkeys(("29", "52", "53", "66", "89", "99"), "alive"),
    "condition": dict.fromkeys("345", "dead")
    | dict.fromkeys(("6", "7", "8", "9", "10", "11", "13"), "alive"),
    "flyway": {
        "1": "atlantic",
        "2": "mississippi",
        "3": "central",
        "4": "pacific",
        "5": "alaska",
        "6": "canada",
    },
}
MEANINGS["recovery_flyway"] = MEANINGS["flyway"]

#: A month of the recorded year that lies inside each inexact period: summer, spring, winter (which
#: starts in the December before), fall, and the hunting season (which runs into the next year).
INEXACT_MONTHS = {82: 8, 83: 5, 92: 1, 93: 11, 94: 12}

_SIGNATURES = (
    ("B Year", "Count of Birds"),
    ("B Year", "How Obt"),
    ("B Year", "Add Info"),
    ("BANDING_YEAR", "B_AGE_CODE"),
    ("ENCOUNTER_YEAR", "E_HOW_OBTAINED_CODE"),
    ("EVENT_TYPE", "EVENT_YEAR", "AGE_CODE"),
    ("EVENT_TYPE", "EVENT_YEAR", "HOW_OBTAINED"),
)


def is_export(headers: Iterable[str]) -> bool:
    """Whether these are the laboratory's headers, and so its codes."""
    keys = set(map(key, headers))
    return any(keys.issuperset(map(key, signature)) for signature in _SIGNATURES)
