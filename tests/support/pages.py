"""The Python blocks of the README and the manual."""

import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_BLOCK = re.compile(r"^( *)```python\b.*?\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def python_blocks(page):
    """Each block is padded with empty lines, so that a traceback gives the line of the page."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return ["\n" * text.count("\n", 0, found.start(2)) + textwrap.dedent(found[2]) for found in _BLOCK.finditer(text)]
