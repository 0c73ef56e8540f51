"""MkDocs hooks that let one Markdown page serve both the repository and the site."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
NOTEBOOKS = DOCS.parent / "notebooks"
PARENT_LINK = re.compile(r"\[([^\]]+)\]\((\.\./[^)#]+)[^)]*\)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    """Return the site's files with the notebooks added, so that a reader can download them."""
    for notebook in sorted(NOTEBOOKS.glob("*.ipynb")):
        files.append(File.generated(config, f"notebooks/{notebook.name}", abs_src_path=str(notebook)))
    return files


def on_page_markdown(markdown, page, config, files):
    """Return the page without links that leave the site. A broken link stays, so that the strict build fails."""
    folder = (DOCS / page.file.src_uri).parent

    def relink(match):
        text, address = match.groups()
        target = (folder / address).resolve()
        if target.is_relative_to(DOCS) or not target.exists():
            return match[0]
        if target.parent == NOTEBOOKS:
            return f"[{text}]({address.removeprefix('../')})"
        return text

    return PARENT_LINK.sub(relink, markdown)


def on_page_content(content, page, config, files):
    """Return the page with its LaTeX as MathML, which a browser shows without any script."""

    def render(match):
        tag, latex = match.groups()
        display = "block" if tag == "div" else "inline"
        mathml = convert(html.unescape(latex).strip(), display=display)
        # LaTeX sets a thin space on each side of a function's name, and MathML does not.
        mathml = mathml.replace("<mi>log</mi>", '<mo lspace="0.17em" rspace="0.17em">log</mo>')
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return FORMULA.sub(render, content)
