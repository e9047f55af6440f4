"""What MkDocs does to each page of the manual after turning it into HTML."""

import html
import re

from math_core import LatexError, LatexToMathML
from mkdocs.exceptions import PluginError

_CONVERTER = LatexToMathML()
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
_ROLE = re.compile(r":(?:attr|class|data|func|meth|mod):<code>~?([\w.]+)</code>")


def on_page_content(content, page, **_):
    try:
        content = _FORMULA.sub(_as_mathml, content)
    except LatexError as error:
        raise PluginError(f"{page.file.src_uri}: {error}") from error
    return _ROLE.sub(_as_link, content)


def _as_mathml(match):
    """Browsers draw MathML themselves, so the site needs no script and no network."""
    tag, latex = match.groups()
    mathml = _CONVERTER.convert_with_local_state(html.unescape(latex), displaystyle=tag == "div")
    return f'<{tag} class="formula">{mathml}</{tag}>'


def _as_link(match):
    """A docstring's Sphinx role, as a link if the reference has that name."""
    name = match[1]
    target = name if name.startswith("mfinv.") else f"mfinv.{name}"
    return f'<autoref identifier="{target}" optional><code>{name}</code></autoref>'
