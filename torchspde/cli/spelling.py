"""Help with a name that is not known."""

import difflib
from collections.abc import Iterable


def suggestion(
    name: object, known: Iterable[str], otherwise: str | None = None, prefix: str = ""
) -> str:
    """A sentence that offers the nearest known name, or else all of them.

    A dotted name is also found by its last part, for a setting that was put in the wrong place.
    """
    known = list(known)
    names = {option.rpartition(".")[2].lower(): option for option in known}
    typed = str(name)[:100].lower().rpartition(".")[2]
    if close := difflib.get_close_matches(typed, names, n=1, cutoff=0.7):
        return f"Did you mean {prefix}{names[close[0]]}?"
    return otherwise or f"Choose from {', '.join(known)}."
