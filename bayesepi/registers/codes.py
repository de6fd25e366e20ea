"""Code lists: which drugs or diagnoses count."""

import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from bayesepi.errors import DataError, ModelError, listing, require_choice, require_flag
from bayesepi.io.reading.options import ReadOptions
from bayesepi.registers.delivery import Delivery, list_files
from bayesepi.registers.opening import open_table
from bayesepi.tables.names import as_list

Code: TypeAlias = str | int
Match: TypeAlias = Literal["prefix", "exact"]


@dataclass(frozen=True, init=False)
class Codes:
    """A list of drug or diagnosis codes, for `drugs` and `diagnoses`.

    Spaces and dots do not matter, so `K25.0` finds `K250`.

    Parameters
    ----------
    codes : list of str or int
        Each is a code, a range such as ``"K25-K28"``, or a beginning with a trailing ``*``. A whole
        number, such as a product number or an OMOP concept id, finds exactly that number.
    match : {"prefix", "exact"}
        Whether a code written as text also finds the longer codes that begin with it.
    exclude : list of str or int
        Codes to leave out, written and matched in the same way.
    case_sensitive : bool
        Whether letter case matters, as it does in Read codes.

    Examples
    --------
    >>> import bayesepi as be
    >>> be.Codes(["K25-K28", "K92.2"], exclude=["K25.7"])
    Codes(codes=('K25-K28', 'K92.2'), match='prefix', exclude=('K25.7',), case_sensitive=False)
    """

    codes: tuple[Code, ...]
    match: Match
    exclude: tuple[Code, ...]
    case_sensitive: bool

    def __init__(
        self,
        codes: Iterable[Code] | Code,
        *,
        match: Match = "prefix",
        exclude: Iterable[Code] | Code = (),
        case_sensitive: bool = False,
    ) -> None:
        require_choice("match", match, ("prefix", "exact"))
        require_flag("case_sensitive", case_sensitive)
        vars(self).update(
            codes=_checked(codes, "codes", needed=True),
            match=match,
            exclude=_checked(exclude, "exclude", needed=False),
            case_sensitive=bool(case_sensitive),
        )

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        column: str | None = None,
        *,
        match: Match | None = None,
        exclude: Iterable[Code] | Code = (),
        case_sensitive: bool = False,
    ) -> "Codes":
        """Read a code list from a column of a file. Empty cells are skipped.

        Parameters
        ----------
        path : str or path
            A file in any format that `read_table` reads, with a row of column names.
        column : str, optional
            The column that holds the codes. It is needed if there are several.
        match : {"prefix", "exact"}, optional
            By default a column of whole numbers is exact, and any other holds prefixes.
        exclude : list of str or int
            Codes to leave out.
        case_sensitive : bool
            Whether letter case matters.

        Returns
        -------
        Codes
        """
        delivery = Delivery(list_files(path, "code list"), ReadOptions())
        table = open_table(delivery, "code list", None)
        if column is None:
            column = table.names[0]
            if len(table.names) > 1 or any(character.isdigit() for character in column):
                raise DataError(
                    f"Name the `column` of `{path}` that holds the codes. Its first row, which "
                    f"must name the columns, has {listing(table.names)}."
                )
        stored = table.stored(column, "column").dropna()
        words = [str(code) for code in stored.convert_dtypes().tolist()]
        if stored.dtype.kind == "f" and (stored % 1 > 0).any():
            _checked(stored.tolist(), "column", needed=True)
        whole = all(word.isdecimal() and not word.startswith("0") for word in words)
        codes: list[Any] = [*map(int, words)] if whole and match != "prefix" else words
        return cls(codes, match=match or "prefix", exclude=exclude, case_sensitive=case_sensitive)


CodeList: TypeAlias = Codes | Iterable[Code] | Code


def as_codes(given: CodeList, option: str) -> Codes:
    return given if isinstance(given, Codes) else Codes(_checked(given, option, needed=True))


def _checked(given: Any, option: str, needed: bool) -> tuple[Code, ...]:
    if isinstance(given, Mapping):
        raise ModelError(
            f"`{option}` must list codes here. For several named lists at once, use add_covariates."
        )
    codes: list[Code] = []
    for code in as_list(given):
        if isinstance(code, str) and code.strip(" .*"):
            codes.append(str(code).strip())
        elif isinstance(code, numbers.Integral) and not isinstance(code, bool):
            codes.append(int(code))
        elif isinstance(code, float) and code.is_integer() and code >= 1000:
            codes.append(int(code))  # An id from a column with blanks, and too large for ICD-9.
        else:
            lost = " A decimal number loses the zero of 531.40." if isinstance(code, float) else ""
            raise ModelError(
                f"`{option}` must list codes as text or as whole numbers, not {code!r}.{lost}"
            )
    if needed and not codes:
        raise ModelError(f"`{option}` must list at least one code.")
    return tuple(dict.fromkeys(codes))
