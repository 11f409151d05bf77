"""Reading the manual."""

import re
from textwrap import dedent

from tests.support.tools import ROOT


def blocks(page, language):
    """The page's code blocks in that language, in order."""
    found = re.findall(rf"```{language}\n(.*?) *```", (ROOT / page).read_text(), re.DOTALL)
    return [dedent(block) for block in found]
