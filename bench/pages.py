"""Write measured tables into the docs."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header, rows):
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def replace_section(page, name, text):
    """Put `text` between the comments `<!-- name -->` and `<!-- /name -->` of a page."""
    path = DOCS / page
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    # Without the blank lines, the site would read the closing comment as a table's last row.
    rewritten = marked.sub(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", path.read_text("utf-8"))
    path.write_text(rewritten, "utf-8")
