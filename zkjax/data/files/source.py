"""`Source`: the contents of a file, before any of it is understood."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from zkjax.data.files.text.splitting import Line, Middle
from zkjax.data.matrices.containers import CountMatrix

ValueLabels = Mapping[float | str, str]
"""The label of each code of a column."""


@dataclass
class Source:
    """A file as lines of fields, as a frame of typed columns, or as a matrix."""

    name: str
    kind: str
    """The format, in words."""
    lines: list[Line] = field(default_factory=list)
    middle: Middle | None = None
    """The bulk of a long text, which lies between the first and the last of the `lines` and is not split yet."""
    delimiter: str | None = None
    """None for a format that stores numbers as numbers."""
    frame: pd.DataFrame | None = None
    """Its index holds row names, unless it only counts the rows."""
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    matrix: CountMatrix | None = None
    notes: list[str] = field(default_factory=list)
    """What opening the file changed, in words."""
