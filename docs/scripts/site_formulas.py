"""A MkDocs hook that turns the manual's LaTeX into MathML, which a browser shows without scripts or a network.

The extension `pymdownx.arithmatex` finds the formulas. A fault in one is a warning, so it fails a strict build.
"""

import html
import re
from xml.etree import ElementTree

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import Files
from mkdocs.structure.pages import Page

LOG = get_plugin_logger("formulas")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
CODE = re.compile(r"<code.*?</code>", re.S)
# Git hosts read Markdown before formulas. They drop a backslash before punctuation, take a star or an underscore after
# a bracket for emphasis, and end a table's cell at a bar.
SPOILED_BY_MARKDOWN = re.compile(r"\\[^A-Za-z ]|[*|]|[})\]]_")
# Where a browser would set the converter's MathML otherwise than TeX does: each pattern, and what replaces it.
TIGHT = '<mo lspace="0" rspace="0" stretchy="false">'
AS_TEX_SETS_IT = {
    r"<mi>(exp|ln|sin|cos|tanh|coth)</mi>": r'<mo lspace="0.17em" rspace="0.1em">\1</mo>',
    r"<mo>(&#x0002F;|&#x0007C;)</mo>": rf"{TIGHT}\1</mo>",  # A slash or a bar
    r"((?:&#x00028;|&#x0003D;)</mo>)<mo>(&#x02212;)": rf"\1{TIGHT}\2",  # A minus after a bracket or an equals sign
    r"<mo>&#x0002A;</mo>": "<mo>&#x02217;</mo>",  # The star of a convolution
}


def mathml(latex: str, display: str) -> str:
    """A formula as MathML. The converter lets several faults pass, so they are looked for here."""
    if found := SPOILED_BY_MARKDOWN.search(latex):
        raise ValueError(f"git hosts would misread {found[0]}")
    if latex.count("{") != latex.count("}"):
        raise ValueError("its braces do not match")
    # A font's prime is already raised, so it is not made a superscript.
    converted = convert(latex.replace("'", r"\prime "), display=display)
    if found := re.search(r"\\\w*", converted):
        raise ValueError(f"the command {found[0]} is unknown")
    for pattern, replacement in AS_TEX_SETS_IT.items():
        converted = re.sub(pattern, replacement, converted)
    if any(len(fraction) != 2 for fraction in ElementTree.fromstring(converted).findall(".//{*}mfrac")):
        raise ValueError("a fraction lacks a part")
    return converted


def on_page_content(content: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def typeset(found: re.Match[str]) -> str:
        latex = " ".join(html.unescape(found[2]).split())
        try:
            if found[1] == "span":
                return mathml(latex, "inline")
            return f'<div class="formula">{mathml(latex, "block")}</div>'
        except Exception as error:  # The converter's errors have no common class.
            LOG.warning(f"{page.file.src_uri}: cannot typeset {latex}: {error!r}")
            return found[0]

    content = FORMULA.sub(typeset, content)
    if found := re.search(r".{0,40}\$.{0,40}", CODE.sub("", content)):
        LOG.warning(f"{page.file.src_uri}: a $ begins or ends no formula, in {found[0]!r}")
    return content
