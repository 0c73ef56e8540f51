"""What the user says about a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The arguments of `read` that say how a file is written."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    replace: Mapping[str, str] = field(default_factory=dict)
