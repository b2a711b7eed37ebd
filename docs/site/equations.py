"""A MkDocs hook that turns TeX into MathML, which browsers typeset with no script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

log = get_plugin_logger("equations")

# How the Arithmatex extension leaves $...$ and $$...$$ in a page.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# A browser would space these as it does a plus sign, and TeX does not: |, / and the partial derivative.
TIGHT = re.compile(r"<mo[^>]*>(&#x0007C;|&#x0002F;|&#x02202;|\||/)</mo>")
# A minus with nothing to its left: at the start, or after an opening bracket, a comma or an equals sign.
SIGN = re.compile(r"((?:<mrow>|&#x00028;</mo>|&#x0002C;</mo>|&#x0003D;</mo>))<mo>(?=&#x02212;)")
FUNCTION = re.compile(r"<mi>(sin|cos|exp|log|det)</mi>")


def space_as_tex(mathml: str) -> str:
    """Mend the spacing where a browser's rules differ from TeX's."""
    mathml = TIGHT.sub(r'<mo lspace="0" rspace="0" stretchy="false">\1</mo>', mathml)
    mathml = SIGN.sub(r'\1<mo form="prefix">', mathml)
    return FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Typeset a page's equations, and warn of any that would reach the reader as raw TeX."""

    def typeset(match: re.Match[str]) -> str:
        tag = match[1]
        tex = html.unescape(match[2])
        mathml = convert(tex.replace("{aligned}", "{align*}"), display="block" if tag == "div" else "inline")
        if "\\" in mathml:
            log.warning("%s has an equation with an unknown command: %s", page.file.src_uri, tex)
        return f'<{tag} class="equation">{space_as_tex(mathml)}</{tag}>'

    typeset_content = EQUATION.sub(typeset, content)
    if "$$" in re.sub(r"<code.*?</code>", "", typeset_content, flags=re.DOTALL):
        log.warning("%s has a $$ equation without an empty line before and after it.", page.file.src_uri)
    return typeset_content
