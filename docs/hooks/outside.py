"""A hook for mkdocs that brings in the files outside docs/ to which the manual links.

The pages link to them as they lie in the repository, so that they also read well there. In the
site, the README is the first page, and a Python file is a page of code.
"""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
README = ROOT / "README.md"
LINK = re.compile(r"(?<=\]\()(?!http)[^)#\s]+")


def place_in_site(path):
    if path == README:
        return "index.md"
    name = path.relative_to(DOCS if DOCS in path.parents else ROOT).as_posix()
    return f"{name}.md" if path.suffix == ".py" else name


def linked_files(page):
    return {(page.parent / link).resolve() for link in LINK.findall(page.read_text("utf-8"))}


def with_site_links(text, path):
    """The text of the page at `path`, with its links leading to their places in the site."""

    def moved(link):
        target = place_in_site((path.parent / link[0]).resolve())
        return os.path.relpath(target, Path(place_in_site(path)).parent)

    return LINK.sub(moved, text)


def as_page(path):
    text = path.read_text("utf-8")
    if path.suffix == ".py":
        return f"# {path.name}\n\n````python\n{text}````\n"
    return with_site_links(text, path)


def on_files(files, config):
    linked = {README}.union(*map(linked_files, [README, *DOCS.glob("*.md")]))
    for path in sorted(linked):
        if DOCS not in path.parents:
            files.append(File.generated(config, place_in_site(path), content=as_page(path)))


def on_page_markdown(markdown, page, **_):
    if not page.file.generated_by:
        return with_site_links(markdown, DOCS / page.file.src_uri)
    return markdown
