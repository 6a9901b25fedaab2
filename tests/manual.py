"""The examples in the manual. A page is named without .md, and the README is "README"."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = {path.stem: path for path in (ROOT / "README.md", *sorted(DOCS.glob("*.md")))}


def blocks(page, language):
    text = PAGES[page].read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands_with_input(page, language="sh"):
    """The arguments of each `ebmt` command, and any line that `echo` pipes into it."""
    for line in "".join(blocks(page, language)).splitlines():
        if found := re.fullmatch(r'(?:(?:echo "(.*)" \| )?ebmt|torchrun .* ebmt_torch) (.*)', line):
            yield shlex.split(found[2], comments=True), f"{found[1]}\n" if found[1] else ""


def commands(page, language="sh"):
    return [arguments for arguments, _ in commands_with_input(page, language)]


def command(page, argument):
    (found,) = (arguments for arguments in commands(page) if argument in arguments)
    return found
