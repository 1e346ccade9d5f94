"""The kinds of boundary condition. The keys that a boundary may have, and those that clash, follow from this list."""

from collections.abc import Callable, Collection

from parmfmfe.case.conditions.dirichlet import DIRICHLET
from parmfmfe.case.conditions.kind import ConditionKind
from parmfmfe.case.conditions.neumann import NEUMANN
from parmfmfe.case.conditions.robin import ROBIN
from parmfmfe.case.form import FORMS, Form
from parmfmfe.errors import ParmfmfeError

KINDS = [DIRICHLET, NEUMANN, ROBIN]


def condition_keys() -> tuple[str, ...]:
    """Return every key of every kind, in either form, with each kind's first key ahead of the others."""
    lists = [list(kind.keys(form)) for form in FORMS for kind in KINDS]
    return tuple(dict.fromkeys([*(keys[0] for keys in lists), *(key for keys in lists for key in keys)]))


def find_kind(given: Collection[str], form: Form, error: Callable[[str, str], ParmfmfeError]) -> ConditionKind | None:
    """Return the kind whose keys are those `given`, or None for a closed boundary, which gives none.

    error: makes the error for a key and a message, raised if the keys fit two kinds or only part of one.
    """
    present = [key for key in dict.fromkeys(key for kind in KINDS for key in kind.keys(form)) if key in given]
    if not present:
        return None
    for kind in KINDS:
        if kind.keys(form).keys() == set(present):
            return kind
    complete = [keys for keys in (set(kind.keys(form)) for kind in KINDS) if keys <= set(present)]
    widest = [keys for keys in complete if not any(keys < other for other in complete)]
    if len(widest) > 1:
        telling = (widest[0] - widest[1], widest[1] - widest[0])
        first, second = sorted((min(keys, key=present.index) for keys in telling), key=present.index)
        raise error(second, f"the boundary has two conditions, a {first} and a {second}. Keep one.")
    stray = next(key for key in present if not any(key in keys for keys in complete))
    needed = next(keys for keys in (kind.keys(form) for kind in KINDS) if stray in keys)
    missing = next(key for key in needed if key not in present)
    raise error(stray, f'a {stray} needs the "{missing}" {needed[missing]}. Add it.')
