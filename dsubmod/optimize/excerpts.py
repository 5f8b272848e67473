"""A user's text, made fit to stand among other text on a page. It still needs escaping."""

import re
from typing import Any

# Control characters, lone surrogates, and the marks that turn the direction of what follows them.
_UNSEEN = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069\ufffe\uffff]")
_SPACE = re.compile("[ \t\r\n\u2028\u2029]+")


def excerpt(value: Any, length: int) -> str:
    """Return the first `length` characters as one line, with unseen ones spelled out."""
    text = _SPACE.sub(" ", str(value)).strip(" ")
    if len(text) > length:
        text = text[: length - 1].rstrip(" ") + "…"
    return _UNSEEN.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
