"""Write measured tables into the docs."""

import re
from pathlib import Path


def table(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def replace_section(page, name, text):
    path = Path(__file__).parent.parent / "docs" / page
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    path.write_text(marked.sub(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text("utf-8")), "utf-8")
