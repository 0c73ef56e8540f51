"""What identifies a user's method or estimand in a folder: its code, and the settings and helpers that it reads.

Comments and layout do not count, nor the rest of a lambda's line, nor state such as a count of calls. Any change to
what `fingerprint` returns disowns the stored folders of format 3.
"""

from zkjax.studies.describing import Json
from zkjax.studies.own.code import changed_by
from zkjax.studies.own.texts import named_in_texts, surely_read
from zkjax.studies.own.walk import Walk, functions_behind


def fingerprint(function: object) -> Json:
    """Return what a folder's manifest records of a user's function, or of a number in its place."""
    in_formulas = [(named.name, named.value) for named in named_in_texts(function, surely_read)]
    whole = (function, in_formulas) if in_formulas else function
    state = {name for reached in functions_behind(whole) for name in changed_by(reached)}
    return Walk(state).identity(whole)
