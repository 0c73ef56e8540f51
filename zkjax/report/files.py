"""Write a file so that a reader sees all of it or none."""

import os
import uuid
from pathlib import Path
from typing import Any

PARTIAL = ".partial"


def write_atomically(path: Path, content: Any, durable: bool = False) -> None:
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
