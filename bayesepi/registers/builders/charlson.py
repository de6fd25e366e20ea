"""The Charlson comorbidity index, by the codes of Quan et al. (2005)."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, ModelError, listing, require_choice, require_flag, warn
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.builders.lookback import IndexRows
from bayesepi.registers.checks.rows import Missing, require_free
from bayesepi.registers.clock import Clock
from bayesepi.registers.codes import Codes, Matcher
from bayesepi.registers.register import TableLike
from bayesepi.registers.search.selection import Selection


class Condition(NamedTuple):
    #: The weights of Charlson et al. (1987), and those of Quan et al. (2011).
    original: int
    updated: int
    #: Beginnings of codes, without their dots. I425-9 runs from I42.5 to I42.9.
    icd10: str
    icd9: str


CONDITIONS = {
    "myocardial_infarction": Condition(1, 0, "I21 I22 I252", "410 412"),
    "heart_failure": Condition(
        1,
        2,
        "I099 I110 I130 I132 I255 I420 I425-9 I43 I50 P290",
        "39891 40201 40211 40291 40401 40403 40411 40413 40491 40493 4254-9 428",
    ),
    "peripheral_vascular_disease": Condition(
        1,
        0,
        "I70 I71 I731 I738 I739 I771 I790 I792 K551 K558 K559 Z958 Z959",
        "0930 4373 440 441 4431-9 4471 5571 5579 V434",
    ),
    "cerebrovascular_disease": Condition(1, 0, "G45 G46 H340 I60-9", "36234 430-8"),
    "dementia": Condition(1, 2, "F00-3 F051 G30 G311", "290 2941 3312"),
    "pulmonary_disease": Condition(
        1, 1, "I278 I279 J40-7 J60-7 J684 J701 J703", "4168 4169 490-505 5064 5081 5088"
    ),
    "rheumatic_disease": Condition(
        1, 1, "M05 M06 M315 M32-4 M351 M353 M360", "4465 7100-4 7140-2 7148 725"
    ),
    "peptic_ulcer": Condition(1, 0, "K25-8", "531-4"),
    "mild_liver_disease": Condition(
        1,
        2,
        "B18 K700-3 K709 K713-5 K717 K73 K74 K760 K762-4 K768 K769 Z944",
        "07022 07023 07032 07033 07044 07054 0706 0709 570 571 5733 5734 5738 5739 V427",
    ),
    "diabetes": Condition(
        1, 0, " ".join(f"E1{kind}{end}" for kind in "01234" for end in "01689"), "2500-3 2508 2509"
    ),
    "complicated_diabetes": Condition(
        2, 1, " ".join(f"E1{kind}{end}" for kind in "01234" for end in "23457"), "2504-7"
    ),
    "paralysis": Condition(
        2, 2, "G041 G114 G801 G802 G81 G82 G830-4 G839", "3341 342 343 3440-6 3449"
    ),
    "renal_disease": Condition(
        2,
        1,
        "I120 I131 N032-7 N052-7 N18 N19 N250 Z490-2 Z940 Z992",
        "40301 40311 40391 40402 40403 40412 40413 40492 40493 582 5830-7 585 586 5880 "
        "V420 V451 V56",
    ),
    "cancer": Condition(
        2,
        2,
        "C00-26 C30-4 C37-41 C43 C45-58 C60-76 C81-5 C88 C90-7",
        "140-72 174-95 200-8 2386",
    ),
    "severe_liver_disease": Condition(
        3, 4, "I850 I859 I864 I982 K704 K711 K721 K729 K765-7", "4560-2 5722-8"
    ),
    "metastatic_cancer": Condition(6, 6, "C77-80", "196-9"),
    "hiv": Condition(6, 2, "B20-2 B24", "042-4"),
}
_REPLACES = {
    "complicated_diabetes": "diabetes",
    "severe_liver_disease": "mild_liver_disease",
    "metastatic_cancer": "cancer",
}


@shows_waits
@shared_arguments
def add_charlson(
    table: TableLike,
    events: TableLike,
    *,
    person: str,
    window: float | Literal["all"],
    weights: Literal["original", "updated"] = "original",
    conditions: bool = False,
    icd: Literal[9, 10] | None = None,
    prefix: str = "",
    name: str = "charlson",
    index_date: str = "index_date",
    lag: float = 0,
    event_date: str = "date",
    diagnosis: str | None = None,
    observed_from: Any = None,
    observed_until: Any = None,
    register_person: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Add the Charlson comorbidity index, by Quan's ICD-10 and ICD-9-CM codes.

    A severe form of diabetes, liver disease or cancer replaces the mild one. Age adds no points.

    Parameters
    ----------
    {table, events, person}
    window : float or "all"
        How many days to look back, or "all" for everything that the register holds.
    weights : {"original", "updated"}
        Those of Charlson et al. (1987), or of Quan et al. (2011).
    conditions : bool
        Whether also to add a 0/1 column for each of the 17 conditions, such as `charlson_cancer`.
    icd : {9, 10}, optional
        The one revision whose codes count. By default both do. Give 10 if the register's numeric
        codes are of another system, such as ICD-8.
    prefix : str
        What the register writes before each ICD-10 code, such as the Danish "D".
    name : str
        The name of the new column.
    {index_date, lag, event_date, diagnosis}
    {observed_from, observed_until, register_person, date_format, time_zone, missing}

    Returns
    -------
    DataFrame
        The table with `charlson`.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> table = pd.DataFrame({"id": [1, 2], "index_date": 400})
    >>> events = pd.DataFrame({"id": [1, 1, 2], "date": 300, "diagnosis": ["C50", "C78", "I21"]})
    >>> be.add_charlson(table, events, person="id", window=365)["charlson"].tolist()
    [6, 1]
    """
    require_choice("weights", weights, ("original", "updated"))
    require_flag("conditions", conditions)
    if icd not in (None, 9, 10) or not isinstance(prefix, str) or (prefix and icd == 9):
        raise ModelError('`icd` may be 9 or 10, and `prefix`, such as "D", is only for ICD-10.')
    rows = IndexRows(
        table,
        Clock(date_format, time_zone),
        person=person,
        index_date=index_date,
        observed_from=observed_from,
        observed_until=observed_until,
        missing=missing,
    )
    require_free([name, *(f"{name}_{each}" for each in CONDITIONS if conditions)], rows.table.names)
    length, lag = rows.clock.span_or_all(window, "window"), rows.clock.span(lag, "lag")
    spans = rows.look_back(length, lag)
    lists = {
        condition: [prefix + code for code in _in_full(codes.icd10)] * (icd != 9)
        + _in_full(codes.icd9) * (icd != 10)
        for condition, codes in CONDITIONS.items()
    }
    chosen = Selection(
        events,
        "events",
        person,
        event_date,
        lists,
        diagnosis,
        register_person=register_person,
        settle=partial(_in_register, icd, prefix),
    )
    flags = dict.fromkeys(CONDITIONS, np.zeros(len(rows.kept), dtype="int64"))
    with rows.searching(chosen, spans, name) as register:
        if register.matched:
            flags |= dict(zip(register.matched, register.any_of_each(spans), strict=True))
    flags |= {mild: flags[mild] * (1 - flags[severe]) for severe, mild in _REPLACES.items()}
    new = {name: sum(getattr(CONDITIONS[each], weights) * has for each, has in flags.items())}
    new |= {f"{name}_{each}": has for each, has in flags.items() if conditions}
    attrition = rows.record(name)
    step = f"Charlson index, with the {weights} weights, in {rows.rule(lag, length)}"
    attrition.record(step, **rows.counts())
    return attrition.attach(rows.table.rows(rows.kept).assign(**new))


def _in_full(written: str) -> list[str]:
    codes = []
    for first, _, last in (entry.partition("-") for entry in written.split()):
        stem, width = first[: len(first) - len(last)], len(last)
        numbers = range(int(first[-width:]), int(last) + 1) if last else ()
        codes += [f"{stem}{number:0{width}}" for number in numbers] or [first]
    return codes


def _in_register(
    icd: int | None, prefix: str, lists: Mapping[str, Codes], stored: Sequence[str], numeric: bool
) -> dict[str, Codes]:
    """The entries that find a code. Few registers hold them all, and that is no fault."""
    words = [code.strip().upper() for code in stored]
    ninth = numeric or any(re.match(r"\d{3}", word) for word in words)
    # V and E800 to E999 begin codes of both revisions, and so say nothing.
    tenth = [word for word in words if re.match(r"(?!V|E[89]\d\d)[A-Z]\d\d", word)]
    lettered = [word for word in words if re.match(r"[A-Z]{2}\d\d", word)]
    own = [w for w in words if re.match(rf"{re.escape(prefix.upper())}[A-Z]\d\d", w)]
    readable = {9: ninth, 10: bool(own), None: bool(own) or (ninth and not prefix)}[icd]
    prefixed = len(lettered) > max(len(tenth), len(words) / 10)
    if not readable or (prefixed and not prefix and icd != 9):
        raise DataError(
            f"The register's codes, such as {listing(lettered[:3] or stored[:3])}, are not written "
            f"as those of {f'ICD-{icd}' if icd else 'ICD-10 or ICD-9'} are. Check `diagnosis` and "
            '`icd`, or give a letter that stands before every code as `prefix`, such as "D".'
        )
    if numeric and not any("." in word for word in words) and min(map(len, words)) < 3:
        warn(
            "The ICD-9 codes are stored as numbers, and have lost their leading zeros, so 041.09 "
            'is read as 410.9. Read them as "text", with `column_types`.'
        )
    kept = {}
    for name, codes in lists.items():
        found = [code for code, at in Matcher(codes, stored, numeric).matches().items() if at]
        if icd is None and (unclear := [code for code in found if str(code)[0] == "V"]):
            if not ninth:
                found = [code for code in found if code not in unclear]
            elif tenth and not prefix:
                warn(
                    f"{listing(unclear)} counts as {name} by ICD-9, but in ICD-10, which the "
                    "register also holds, it is a road accident. Remove any such records."
                )
        if found:
            kept[name] = Codes(found)
    return kept
