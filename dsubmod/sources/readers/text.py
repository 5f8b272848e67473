"""Compressed and encoded files as blocks of whole UTF-8 lines."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

import numpy as np

from dsubmod.runtime import storage
from dsubmod.sources.readers.pieces import PIECE_BYTES, Remarks, one_line

MAX_LINE_BYTES = 16 << 20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has accented letters here and there. Runs of them, or signs inside a word, are
# what other code pages look like when read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[\xa1-\xb3\xb6\xb8-\xbe\u0192\u02c6\u02dc\u2020\u2021\u2030][a-z\xe0-\xff]{2}"
    r"|[a-z][\xa1-\xac\xaf\xb1-\xb3\xb6\xb8-\xbf\u0192\u02c6\u02dc\u201a\u2020\u2021\u2030][a-z]"
)


@contextmanager
def open_decompressed(url: str) -> Iterator[IO[bytes]]:
    """A file's content, whatever it was compressed with. Damage is a ValueError."""
    import bz2
    import gzip
    import lzma
    import zipfile
    import zlib

    with ExitStack() as stack:
        file = stack.enter_context(storage.open_file(url))
        magic = file.read(10)
        file.seek(0)
        try:
            stream: object = file
            if magic.startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.open(file))
            elif magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
                stream = stack.enter_context(bz2.open(file))
            elif magic.startswith(b"\xfd7zXZ"):
                stream = stack.enter_context(lzma.open(file))
            elif codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(magic[:4]):
                import pyarrow as pa

                stream = stack.enter_context(pa.CompressedInputStream(file, codec))
            elif magic.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                names = [n for n in archive.namelist() if not re.search("^__MACOSX/|/$", n)]
                if len(names) != 1:
                    raise ValueError(
                        f"{url} is a workbook or an archive of {len(names)} files; save it as "
                        "CSV, or unpack it"
                    )
                stream = stack.enter_context(archive.open(names[0]))
            yield stream  # type: ignore[misc]
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if getattr(error, "errno", None):  # the disk's fault, not the file's
                raise
            raise ValueError(
                f"{url} is damaged or cut short ({one_line(error)}); copy it again"
            ) from None


def count_lines(block: bytes, end: int | None = None) -> int:
    """The line feeds before `end`, several times faster than `bytes.count` finds them."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8)[:end] == ord("\n")))


def _detect_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:512:2], start[1:512:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) // 2 and others.count(0) <= len(others) // 8:
            return encoding
    return None


def decoded_blocks(url: str, encoding: str | None, remarks: Remarks) -> Iterator[str]:
    """A file's text in blocks that end anywhere. The last may be empty."""
    with open_decompressed(url) as file:
        raw = file.read(PIECE_BYTES)
        encoding = _detect_encoding(raw) or encoding
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        line, only_ascii, guessed = 1, True, False
        while True:
            held = decoder.getstate()[0]
            try:
                text = decoder.decode(raw, final=not raw)
            except UnicodeError as error:
                start = getattr(error, "start", 0)
                raw = held + raw
                place = f"{url}, line {line + raw[:start].count(10)}"
                if encoding or not (only_ascii and raw[:start].isascii()) or 0 in raw:
                    raise _encoding_error(place, raw, encoding or "UTF-8") from None
                encoding, guessed = "cp1252", True
                decoder = codecs.getincrementaldecoder(encoding)()
                word = raw[max(start - 8, 0) : start + 8].decode(encoding, "replace")
                remarks.add(
                    f"{place} is not UTF-8, so the file was read as Windows-1252; if {word!r} "
                    "is wrong, name the code page with --encoding",
                    doubtful=True,
                )
                continue
            odd = _NOT_WESTERN.search(text) if guessed else None
            if odd or "\0" in text:
                before = text[: odd.start() if odd else text.index("\0")]
                raise _encoding_error(f"{url}, line {line + before.count(chr(10))}", raw, "UTF-8")
            yield text
            if not raw:
                return
            line += text.count("\n") if encoding else count_lines(raw)
            only_ascii = only_ascii and text.isascii()
            raw = file.read(PIECE_BYTES)


def _encoding_error(place: str, raw: bytes, encoding: str) -> ValueError:
    if 0 in raw and not encoding.startswith(("utf-16", "utf-32")):
        return ValueError(
            f"{place} holds a NUL byte, so it is not text; give a CSV, TSV, JSON Lines, Parquet, "
            "Arrow, .npy or .npz file"
        )
    return ValueError(
        f"{place} is not {encoding} text; name its encoding with --encoding (such as cp1252, "
        "cp1250, cp1251 or shift_jis), or save it as UTF-8"
    )


def line_blocks(url: str, encoding: str | None, remarks: Remarks) -> Iterator[tuple[int, bytes]]:
    """Blocks of lines that all end in a line feed, each with the number of its first line."""
    line, rest = 1, b""
    for text in decoded_blocks(url, encoding, remarks):
        # Joining files leaves byte-order marks inside.
        block = rest + text.replace("\n\ufeff", "\n").encode()
        block = block.removeprefix(codecs.BOM_UTF8)
        split_return = block.endswith(b"\r")  # its line feed may follow in the next read
        if b"\r" in block:
            block = block[: -1 if split_return else None].replace(b"\r\n", b"\n")
            block = block.replace(b"\r", b"\n")
        first_end, end = block.find(b"\n"), block.rfind(b"\n") + 1
        if (first_end if end else len(block)) > MAX_LINE_BYTES:
            raise ValueError(
                f"{url}, line {line} is longer than the limit of {MAX_LINE_BYTES >> 20} MiB; "
                "put each item on a line of its own"
            )
        rest = block[end:] + b"\r" * split_return
        if end:
            yield line, block[:end]
            line += count_lines(block)
    if rest := rest.rstrip(b"\r\x1a"):  # DOS ends a file with Ctrl-Z
        yield line, rest + b"\n"


def read_text(url: str) -> str:
    """A whole file, with its line ends as they are."""
    remarks = Remarks()
    text = "".join(decoded_blocks(url, None, remarks)).removeprefix("\ufeff")
    remarks.report(stacklevel=2)
    return text
