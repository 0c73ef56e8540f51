"""Write a file so that a reader sees all of it or none. No JAX."""

import os
import uuid
from pathlib import Path

PARTIAL = ".partial"
"""The ending of a file that is still being written."""


def write_atomically(path: Path, content: bytes | memoryview, durable: bool = False) -> None:
    """Write `content` under another name, and then rename it. If `durable`, wait until it is on the disk."""
    partial = path.with_name(f"{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
