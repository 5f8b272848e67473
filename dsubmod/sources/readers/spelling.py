"""How numbers and vectors are spelled in text. The patterns suit both Python and Arrow."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "?")
INTEGER = r"0|-?[1-9][0-9]*"
# Spaces and apostrophes group thousands under either decimal mark.
GROUPING = "[ '\u00a0\u202f\u2009\u2019]"
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_SIGN = "[+\u2212-]?"


def grouped(separator: str, decimal: str) -> str:
    """The pattern of a number with its thousands separated."""
    return rf"{_SIGN}[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+(?:[{decimal}][0-9]*)?"


def _plain(decimal: str) -> str:
    return rf"{_SIGN}(?:[0-9]+(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"


_PLAIN = re.compile(_plain("."))
_WITH_POINT = re.compile("|".join([_plain("."), grouped(",", "."), grouped(GROUPING, ".")]))
_WITH_COMMA = re.compile("|".join([_plain(","), grouped(r"\.", ","), grouped(GROUPING, ",")]))
# Accountants write -1.5 as (1.5) or 1.5-.
NEGATIVE = r"^\(([0-9.,]*[0-9])\)$|^([0-9.,]*[0-9])-$"
_WITH_UNIT = re.compile(
    r"[$\u20ac\xa3\xa5] ?-?[0-9][0-9.,]*|-?[0-9][0-9.,]* ?(%|[^\W\d]{1,3}|[$\u20ac])"
)
_WHOLE = re.compile(rf"{_SIGN}[0-9]+")
_VECTOR = re.compile(
    r"(?:array\(|tensor\()?[\[({]+\s*(?:np\.\w+\()?(?:[+\u2212-]?\.?[0-9]|nan|-?inf)"
    r"[^:\"']*[\])}][^\"]*"
    r"|[+-]?[0-9]*\.[0-9][0-9eE+-]*(?:[,;|\s]+[+-]?[0-9]*\.?[0-9][0-9eE+-]*)+",
    re.IGNORECASE,
)
_WORD = re.compile(r"[A-Za-z]{2}")
_VECTOR_WORDS = re.compile(r"array|tensor|np\.\w+|nan|inf\w*|null|none|\],.*", re.I | re.DOTALL)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_whole(cell: str) -> bool:
    return _WHOLE.fullmatch(cell) is not None


def has_unit(cell: str) -> bool:
    return len(cell) < 40 and _WITH_UNIT.fullmatch(cell) is not None


def _usual_spelling(cell: str) -> str:
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    return re.sub(NEGATIVE, r"-\1\2", cell) if cell.endswith((")", "-")) else cell


def is_number(cell: str) -> bool:
    if len(cell) > 400:
        return False
    if _PLAIN.fullmatch(cell):
        return True
    cell = _usual_spelling(cell)
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell)) or (
        cell.lower().lstrip("+-") in ("inf", "infinity")
    )


def is_vector(cell: str) -> bool:
    if len(cell) > 400:  # the ends tell enough
        cell = cell[:200].rstrip("+-.eE,; \n") + (" 0]" if cell[-1] in "])}" else "")
    if is_number(cell) or not _VECTOR.fullmatch(cell):
        return False
    return not _WORD.search(_VECTOR_WORDS.sub("", cell))


def find_decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The decimal mark that most cells prove, if any do, and a cell such as 1,234 if none do."""
    points = commas = 0
    unclear = None
    for cell in cells:
        if abs(points - commas) > 200:
            break
        if "." not in cell and "," not in cell and cell.isascii():
            continue
        if len(cell) > 400:
            continue
        cell = _usual_spelling(cell)
        point, comma = bool(_WITH_POINT.fullmatch(cell)), bool(_WITH_COMMA.fullmatch(cell))
        points += point and not comma
        commas += comma and not point
        if point and comma and "," in cell:
            unclear = unclear or cell
    if points or commas:
        return ("." if points >= commas else ","), None
    return None, unclear
