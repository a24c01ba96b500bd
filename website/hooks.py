"""Makes the site from the files as they lie in the repository, so that a link works in both.

A notebook becomes a page with its stored output, and an equation becomes MathML. Nothing is
executed, and neither the build nor the pages fetch anything.
"""

from __future__ import annotations

import base64
import html
import json
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
PUBLISHED = ["README.md", "CITATION.cff", "docs/**/*.*"]
NOTEBOOK_LINK = re.compile(r"(\]\((?!https?:)[^)\s]*)\.ipynb\)")
CELL = re.compile(r"<td\b.*?</td>")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(path for pattern in PUBLISHED for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    for path in sorted(ROOT.glob("vignettes/*.ipynb")):
        for name, content in _from_notebook(path):
            file = File(f"vignettes/{name}", None, config.site_dir, config.use_directory_urls)
            file.content_bytes = content
            files.append(file)
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return NOTEBOOK_LINK.sub(r"\1.md)", markdown)


def on_page_content(content: str, **_: object) -> str:
    # In a table, GitHub needs a bar escaped even in code. Python-Markdown keeps the backslash.
    return CELL.sub(lambda cell: cell[0].replace(r"\|", "|"), EQUATION.sub(_as_mathml, content))


def _as_mathml(match: re.Match[str]) -> str:
    latex = html.unescape(match[2]).strip()
    # The converter knows align* but not aligned, and leaves a command that it lacks as text.
    latex = latex.replace("{aligned}", "{align*}")
    mathml = convert(latex, display="block" if match[1] == "div" else "inline")
    if unknown := re.search(r">(\\[A-Za-z]+)<", mathml):
        raise ValueError(f"{unknown[1]} cannot be rendered, in the equation {latex}")
    return mathml


def _from_notebook(path: Path) -> Iterator[tuple[str, bytes]]:
    """The files of its page: each plot, and then the Markdown."""
    parts: list[str] = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                name = f"{path.stem}_{len(parts)}.png"
                yield name, base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The plot that the code above draws]({name})")
            elif "text/html" in data:
                parts.append(f'<div class="output">\n{"".join(data["text/html"])}\n</div>')
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    yield f"{path.stem}.md", "\n\n".join(parts).encode()
