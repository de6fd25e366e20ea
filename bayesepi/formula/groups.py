"""Group terms, written as in lme4: (1 | hospital) and (0 + exposed | site)."""

from collections.abc import Sequence
from typing import NamedTuple

from bayesepi.errors import ModelError
from bayesepi.formula.words import Factor, Word, column_factor, depths, spell, summands

_BARS = ("|", "||")


class GroupTerm(NamedTuple):
    """An effect that varies between groups, independently of any other such effect."""

    #: The column that names the groups.
    group: str
    #: The column whose effect varies, or None where the baseline does.
    slope: str | None
    #: "hospital" or "exposed | site".
    label: str

    @property
    def written(self) -> str:
        varying: list[Word] = ["1"] if self.slope is None else ["0", "+", column_factor(self.slope)]
        return spell(["(", *varying, "|", column_factor(self.group), ")"])


def split_groups(words: Sequence[Word]) -> tuple[list[Word], list[GroupTerm]]:
    """The words of the ordinary terms, and the group terms."""
    ordinary: list[Word] = []
    groups: list[GroupTerm] = []
    for part in summands(words):
        bars = [place for place, word in enumerate(part) if isinstance(word, str) and "|" in word]
        if not bars:
            ordinary += part
            continue
        start, levels = int(part[0] == "+"), depths(part)
        bracketed = part[start] == "(" and part[-1] == ")" and min(levels[start:]) == 1
        if not bracketed or len(bars) > 1 or levels[bars[0]] > 1 or part[bars[0]] not in _BARS:
            raise ModelError(
                "A formula may have neither `|` nor `||`, except in a group term that is added on "
                'its own, as in "case ~ exposed + (1 | hospital)". For "or", write I(a | b) '
                "with each comparison in brackets."
            )
        groups += _read(part[start:], bars[0] - start)
    return ordinary, list(dict.fromkeys(groups))


def _read(words: Sequence[Word], bar: int) -> list[GroupTerm]:
    match words[bar + 1 : -1]:
        case [Factor(code=group, is_column=True)]:
            slopes = _slopes(words[1:bar], spell(words))
        case _:
            raise ModelError(
                f"In {spell(words)}, the groups must be one column. For wards within hospitals, "
                "make a column in which every ward has its own name, and write "
                "(1 | hospital) + (1 | ward)."
            )
    terms = [GroupTerm(group, s, group if s is None else f"{s} | {group}") for s in slopes]
    if len(terms) > 1 and words[bar] == "|":
        raise ModelError(
            f"{spell(words)} asks for group effects that are correlated, which cannot be fitted. "
            f"For independent ones, write {' + '.join(term.written for term in terms)}."
        )
    return terms


def _slopes(words: Sequence[Word], written: str) -> list[str | None]:
    baseline = True
    slopes: list[str | None] = []
    for part in summands(words):
        match part[1:] if part[0] == "+" else part:
            case ["0"] | ["-", "1"]:
                baseline = False
            case ["1"]:
                baseline = True
            case [Factor(code=name, is_column=True)]:
                slopes.append(name)
            case _:
                raise ModelError(
                    f"In {written}, only the effect of a plain column can vary between groups. "
                    "Compute it as a column first."
                )
    if not words or not (baseline or slopes):
        raise ModelError(f"Nothing varies in {written}. Write (1 | group) or (0 + x | group).")
    return [None, *slopes] if baseline else slopes
