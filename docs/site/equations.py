"""A MkDocs hook that turns TeX into MathML, which browsers typeset with no script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

log = get_plugin_logger("equations")

# How the Arithmatex extension leaves $...$ and $$...$$ in a page.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Typeset a page's equations, and warn of any that would reach the reader as raw TeX."""

    def typeset(match: re.Match[str]) -> str:
        tag = match[1]
        tex = html.unescape(match[2])
        mathml = convert(tex.replace("{aligned}", "{align*}"), display="block" if tag == "div" else "inline")
        if "\\" in mathml:
            log.warning("%s has an equation with an unknown command: %s", page.file.src_uri, tex)
        return f'<{tag} class="equation">{mathml}</{tag}>'

    typeset_content = EQUATION.sub(typeset, content)
    if "$$" in re.sub(r"<code.*?</code>", "", typeset_content, flags=re.DOTALL):
        log.warning("%s has a $$ equation without an empty line before and after it.", page.file.src_uri)
    return typeset_content
