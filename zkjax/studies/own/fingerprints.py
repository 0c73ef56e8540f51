"""What identifies a user's method or estimand in a folder: its code, and the settings and helpers that it reads.

Comments and layout do not count, nor the rest of a lambda's line, nor state such as a count of calls. Any change to
what `fingerprint` returns disowns the stored folders of format 3.
"""

from zkjax.studies.describing import Json
from zkjax.studies.own.code import changed_by
from zkjax.studies.own.texts import dependencies_of, surely_read
from zkjax.studies.own.walk import Walk


def fingerprint(function: object) -> Json:
    """Return what a folder's manifest records of a user's function, or of a number in its place."""
    dependencies = dependencies_of(function, surely_read)
    state = {name for reached in dependencies.functions for name in changed_by(reached)}
    in_formulas = [(named.name, named.value) for named in dependencies.named_globals]
    return Walk(state).identity((function, in_formulas) if in_formulas else function)
