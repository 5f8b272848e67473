"""MkDocs hooks: the repository's files that pages link to go into the site, as plain text."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent
LINK_TO_SOURCE = re.compile(r"\]\(((?:\.\./)*)\.\./((?:dsubmod|examples|workflows)/[^)]+)\)")


def on_files(files, config):
    pages = files.documentation_pages()
    linked = {link[2] for page in pages for link in LINK_TO_SOURCE.finditer(page.content_string)}
    for path in sorted(linked):
        files.append(File.generated(config, f"source/{path}.txt", abs_src_path=str(ROOT / path)))


def on_page_markdown(markdown, **_):
    return LINK_TO_SOURCE.sub(r"](\1source/\2.txt)", markdown)
