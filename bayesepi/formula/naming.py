"""Finding the coefficient that a user named."""

import re
from collections.abc import Iterable


def match_term(name: object, names: Iterable[str]) -> str | None:
    """The one of `names` that is meant, or else None.

    Letter case, spaces, back-quotes, the kind of quotation marks and the order within an
    interaction matter only where they tell two names apart: "est[Yes]" finds `est[yes]`.
    """
    names = list(names)
    if name in names:
        return str(name)
    for key in (str.casefold, _loosely):
        found = {each for each in names if key(each) == key(str(name))}
        if len(found) == 1:
            return found.pop()
    return None


def _loosely(name: str) -> tuple[str, ...]:
    bare = re.sub(r"[\s`]", "", name.replace('"', "'").replace("[T.", "[")).casefold()
    return tuple(sorted(re.sub(r"^c\(([^,()]+)\)", r"\1", part) for part in bare.split(":")))
