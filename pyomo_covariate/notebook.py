"""How results print in a notebook."""

from collections.abc import Iterable
from html import escape


def as_html(title: str, facts: Iterable[tuple[str, str]]) -> str:
    """All of it stays text. The classes keep MathJax from reading dollar signs."""
    left = 'style="text-align: left"'
    rows = "".join(f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>" for name, text in facts)
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b><table>{rows}</table></div>'


def shortened(names: Iterable[object], most: int = 12) -> str:
    texts = list(map(str, names))
    return ", ".join(texts if len(texts) <= most else [*texts[: most - 2], "...", texts[-1]])
