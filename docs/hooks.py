"""MkDocs hooks.

The repository's files that pages link to go into the site, as plain text. In the API reference, a
name that a docstring mentions links to its entry. Flags get a class, for site.css.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent
LINK_TO_SOURCE = re.compile(r"\]\(((?:\.\./)*)\.\./((?:dsubmod|examples|workflows)/[^)]+)\)")
MENTION = re.compile(r"(?<= )<code>([\w.]+)</code>")


def on_files(files, config):
    pages = files.documentation_pages()
    linked = {link[2] for page in pages for link in LINK_TO_SOURCE.finditer(page.content_string)}
    for path in sorted(linked):
        files.append(File.generated(config, f"source/{path}.txt", abs_src_path=str(ROOT / path)))


def on_page_markdown(markdown, **_):
    return LINK_TO_SOURCE.sub(r"](\1source/\2.txt)", markdown)


def on_page_content(html, **_):
    entries = set(re.findall(r'id="dsubmod\.([\w.]+)"', html))

    def link(mention):
        name = mention[1]
        return f'<a href="#dsubmod.{name}">{mention[0]}</a>' if name in entries else mention[0]

    return MENTION.sub(link, html).replace("<code>--", '<code class="flag">--')
