"""A MkDocs hook that adds the tutorial notebook, and the pages that live outside docs/, to the site.

Links are written for the repository, so that they work in the plain files. They are redirected here. Likewise the
API reference is a list of one line for each name, and each line is replaced here by the name's whole docstring.
"""

import base64
import posixpath
import re
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
NOTEBOOK = "docs/tutorial.ipynb"
OUTSIDE = ["CONTRIBUTING.md", "leaderboards/README.md", "leaderboards/*.png"]
PUBLIC_NAME = re.compile(r"^- `(\w+)`: .*", re.MULTILINE)
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the outside files under their paths in the repository, and the notebook as a page."""
    for pattern in OUTSIDE:
        for path in ROOT.glob(pattern):
            files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    for name, content in notebook_files().items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point each link at the place that its target has in the site, and ask mkdocstrings for each public name."""
    if page.file.src_uri == "api-reference.md":
        markdown = PUBLIC_NAME.sub(r"::: lagtorch.\1", markdown)
    folder = posixpath.dirname(page.file.src_uri)
    is_outside = page.file.src_uri in OUTSIDE

    def redirect(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder if is_outside else f"docs/{folder}", link[0]))
        if target == NOTEBOOK and page.file.src_uri != "tutorial.md":
            target = "tutorial.md"
        return posixpath.relpath(target.removeprefix("docs/"), folder or ".")

    return RELATIVE_LINK.sub(redirect, markdown)


def notebook_files() -> dict[str, str | bytes]:
    """Write the notebook and its stored outputs as a page and its pictures, by file name. Nothing is run."""
    files: dict[str, str | bytes] = {}
    blocks = []
    for cell in nbformat.read(ROOT / NOTEBOOK, as_version=4).cells:
        if cell.cell_type == "markdown":
            blocks.append(cell.source)
            continue
        blocks.append(f"```python\n{cell.source}\n```")
        for output in cell.outputs:
            shown = output.get("data", {"text/plain": output.get("text")})
            if "image/png" in shown:
                name = f"tutorial-{len(files) + 1}.png"
                files[name] = base64.b64decode(shown["image/png"])
                blocks.append(f"![{cell.metadata['alt']}]({name})")
            else:
                blocks.append(f"``` {{.text .output .no-copy}}\n{shown['text/plain'].rstrip()}\n```")
    files["tutorial.md"] = "\n\n".join(blocks)
    return files
