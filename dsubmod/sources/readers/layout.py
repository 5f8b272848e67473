"""Which columns of a table are features, which is the id, and which are kept beside them."""

from __future__ import annotations

import re
import shlex
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from fnmatch import fnmatchcase
from typing import Any

from dsubmod.sources.readers import spelling
from dsubmod.sources.readers.arrow_types import contiguous, is_storable, is_text, marked_as_text
from dsubmod.sources.readers.options import ReaderOptions
from dsubmod.sources.readers.pieces import Piece, Remarks
from dsubmod.stores.ground import list_names

# What a column holds, judged by its first rows.
VECTOR, WHOLE_VECTOR = "vector", "whole vector"
REAL, WHOLE, FLAG, TEXT, EMPTY = "real", "whole", "flag", "text", "empty"
COUNTER = "counter"  # whole numbers that rise by one
UNITS = "units"  # text such as $1.50 or 12%
PACKED = "packed"  # bytes or base64 whose name or content is that of an embedding
BYTES = "bytes"  # other bytes or base64
OPAQUE = "opaque"  # may be an embedding, but not in a form that can be read without more ado
_NUMBERS = (REAL, WHOLE, COUNTER)
_FEW_FEATURES, _PROSE_WORDS = 8, 5  # beside such text, so few numbers are hardly the point
ID_NAMES = ("id", "ids", "_id", "uid", "uuid")
_DESCRIPTIVE = re.compile(
    r"(.*[ _.-])?(ids?|idx|index|labels?|class|target|category|cluster|group|score|quality|cost)"
    r"|uu?id|key|row|rank|split|fold|weight|(n_|num_)?tokens|unnamed: \d+|__index_level_\d+__"
)
_NUMBERED = re.compile(r"(.*?)\d+(\W?)", re.DOTALL)
REQUEST_ID = "custom_id"  # what a batch API's caller named each request
JOINED_INDEX = "__index_levels__"  # the levels of a MultiIndex, as one text
# The names that pyarrow and Dask give to an index that has none.
_DASK_INDEX = "__null_dask_index__"
PLACEHOLDER = re.compile(rf"__index_level_\d+__|{_DASK_INDEX}|{JOINED_INDEX}")
_UNNAMED_INDEX = re.compile(rf"index_*|Unnamed: 0|{PLACEHOLDER.pattern}")
_EMBEDDING = re.compile(
    r"(embed(ding)?s?|(?<![a-z])(embs?|vecs?|vectors?|features|latents?|representations?))"
    r"([ _.-]?(values|data|float|bytes|blob|bin|binary|b64|base64|u?int8|b?fp?(16|32)|v?[0-9]+))*$"
)


@dataclass
class Layout:
    features: list[str]
    vector: bool  # the one feature column holds whole vectors
    id_column: str | None
    named: bool = True
    guessed: bool = True  # the user did not name the features
    vector_dtype: str | None = None  # of vectors that are packed into bytes
    # An unnamed index, of which only the whole column can tell whether it gives ids.
    index: str | None = None
    implied_ids: bool = False  # as of a GroundSet, if there turn out to be ids
    text: str | None = None  # the column that is embedded, in place of any features

    def stored(self) -> dict[str, Any]:
        """What a store remembers."""
        unset = ["index", "implied_ids", "text"] + ([] if self.vector_dtype else ["vector_dtype"])
        return {key: value for key, value in asdict(self).items() if key not in unset}


def whole_kind(values: Sequence[int]) -> str:
    counting = len(values) > 2 and list(values) == list(range(values[0], values[0] + len(values)))
    return COUNTER if counting else WHOLE


def text_kind(cells: Sequence[str]) -> str:
    """Most cells decide, so that a bad one is reported instead of costing its column."""
    cells = [cell for cell in map(str.strip, cells) if not spelling.is_missing(cell)]
    if not cells:
        return EMPTY
    numbers = list(filter(spelling.is_number, cells))
    if 2 * len(numbers) >= len(cells):
        if not all(map(spelling.is_whole, numbers)):
            return REAL
        if any(len(cell) > 1 and cell[0] == "0" for cell in numbers):
            return TEXT
        return whole_kind([int(cell.replace("\u2212", "-")) for cell in numbers])
    vectors = list(filter(spelling.is_vector, cells[:50]))
    if 2 * len(vectors) >= len(cells[:50]):
        real = any(re.search(r"[.;]|[0-9][eE]|[0-9],[0-9]+,? ", cell) for cell in vectors)
        return VECTOR if real else WHOLE_VECTOR
    if 2 * sum(map(spelling.has_unit, cells)) > len(cells):
        return UNITS
    flags = all(cell.lower() in ("true", "false") for cell in cells)
    return FLAG if flags else TEXT


def describes_items(name: str) -> bool:
    """Whether a column's name suggests an id, label or score rather than a feature."""
    return bool(_DESCRIPTIVE.fullmatch(name.lower()) or re.fullmatch(r".*[a-z](Id|ID)", name))


def names_embedding(name: str) -> bool:
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", name[-100:]).lower()
    return _EMBEDDING.search(words) is not None


def is_embedding(name: str, kind: str) -> bool:
    """Whether a column is sure to hold vectors that could be the features."""
    return kind in (VECTOR, PACKED) or (kind == WHOLE_VECTOR and names_embedding(name))


def family(name: str) -> tuple[str, str] | None:
    """What the names x0, x1, x2... share."""
    match = _NUMBERED.fullmatch(name.lower()) if len(name) < 200 else None
    return (match[1], match[2]) if match else None


def find_columns(
    wanted: str | Sequence[str] | None, names: Sequence[str], flag: str, source: str
) -> list[str]:
    """The columns that names or patterns such as ``emb_*`` stand for."""
    known, found = set(names), []
    for entry in [wanted] if isinstance(wanted, str | int) else map(str, wanted or ()):
        entry = str(entry)
        for pattern in [entry] if entry in known else entry.split(","):
            folded = pattern.strip().casefold()
            matches = [pattern] if pattern in known else None
            matches = matches or [n for n in names if fnmatchcase(n.casefold(), folded)]
            if not matches and pattern.removesuffix(".values") in known:  # of Spark's vectors
                matches = [pattern.removesuffix(".values")]
            matches = matches or [name for name in names if name.startswith(f"{pattern}.")]
            if not matches:
                raise ValueError(
                    f"{source} has no column {pattern!r} (given as {flag}); it has "
                    f"{list_names(names)}"
                )
            found += matches
    return list(dict.fromkeys(found))


def choose_layout(
    source: str,
    kinds: Mapping[str, str],
    options: ReaderOptions,
    remarks: Remarks,
    piece: Piece,
    earlier: Layout | None,
) -> Layout:
    """Decide by the options, then by the `earlier` files of the set, then by names and types."""
    names, named, index = list(kinds), piece.named, piece.index
    keep = set(find_columns(options.keep, names, "--keep", source))
    if options.embed is not None:
        return _text_layout(source, kinds, keep, options, remarks, piece, earlier)
    features = find_columns(options.features, names, "--features", source)
    if both := keep.intersection(features):
        raise ValueError(f"{min(both)!r} is given as both --features and --keep; choose one")
    if not features and earlier and earlier.named == named and set(earlier.features) <= set(names):
        features = [name for name in earlier.features if name not in keep]
        numbers = [name for name in names if kinds[name] in _NUMBERS]
        check_no_more_features(source, numbers, earlier, keep)
    taken = keep.union(features)
    free = {name: kind for name, kind in kinds.items() if name not in taken}
    id_column = _choose_id(source, names, free, options, piece, earlier)
    if id_column is not None:
        free.pop(id_column, None)
    features = [name for name in features if name != id_column]
    undecided = index if id_column is None and not earlier and index in free else None
    doubtful = False
    if not features:
        if index is not None:
            free.pop(index, None)
        features, doubtful = _guess_features(source, free, piece)
        is_stray = len(features) < _FEW_FEATURES and not all(map(family, features))
        if is_stray and free[features[0]] in (*_NUMBERS, FLAG):
            _question_prose(free, features, piece, remarks)
        for name in _passed_over(free, features):
            remarks.add(
                f"{name!r} may be the embedding, but the features are {list_names(features)}; "
                "choose with --features, or set it aside with --keep",
                doubtful=True,
            )
        doubtful |= bool(earlier and earlier.features)  # the earlier files have other columns
    whole = (VECTOR, WHOLE_VECTOR, PACKED) + (BYTES, OPAQUE) * (len(features) == 1)
    vectors = [name for name in features if kinds[name] in whole]
    if vectors and len(features) > 1:
        raise ValueError(
            f"{source}: {vectors[0]!r} holds whole vectors, so it must be the only one of "
            f"--features, not one of {list_names(features)}"
        )
    guessed = not options.features and (earlier is None or earlier.guessed)
    layout = Layout(
        features,
        bool(vectors),
        id_column,
        named,
        guessed,
        index=None if undecided in features else undecided,
        implied_ids=options.id_column is None and _is_implied(id_column or undecided, kinds, piece),
    )
    if earlier and earlier.named and named and not (earlier.vector or layout.vector):
        chosen = set(features)
        if chosen != set(earlier.features):
            odd = [n for n in earlier.features if n not in chosen] or features[-1:]
            raise ValueError(
                f"{source} does not have the feature columns of the rows before it (they differ "
                f"in {list_names(odd)}); give every file the same"
            )
        layout.features = earlier.features
    remarks.add(_describe(layout, names, piece), doubtful)
    return layout


def _text_layout(
    source: str,
    kinds: Mapping[str, str],
    keep: set[str],
    options: ReaderOptions,
    remarks: Remarks,
    piece: Piece,
    earlier: Layout | None,
) -> Layout:
    names, index = list(kinds), piece.index
    text, *others = find_columns(options.embed, names, "--embed", source)
    if others:
        raise ValueError(f"--embed must name one column, not {list_names([text, *others])}")
    if earlier and earlier.text not in (None, text):
        raise ValueError(
            f"the text of {source} is in {text!r}, and that of the rows before it in "
            f"{earlier.text!r}; give every file the same column"
        )
    free = {name: kind for name, kind in kinds.items() if name not in keep and name != text}
    id_column = _choose_id(source, names, free, options, piece, earlier)
    undecided = index if id_column is None and not earlier and index in free else None
    implied = options.id_column is None and _is_implied(id_column or undecided, kinds, piece)
    layout = Layout([], False, id_column, piece.named, False, None, undecided, implied, text)
    remarks.add(_describe(layout, names, piece))
    return layout


def _wordiest(free: Mapping[str, str], piece: Piece) -> tuple[str | None, float]:
    """The column of text with the most words in a cell, and their mean number."""
    counts: dict[str | None, float] = {None: 0.0}
    for name in free:
        if free[name] == TEXT and is_text(piece.table[name].type):
            cells = [cell[:2000] for cell in piece.table[name][:50].to_pylist() if cell]
            # Scripts without spaces have about three bytes to a character, and two of those a word.
            words = [len(cell.split()) + (len(cell.encode()) - len(cell)) // 4 for cell in cells]
            counts[name] = sum(words) / max(len(words), 1)
    best = max(counts, key=counts.__getitem__)
    return best, counts[best]


def _embed_hint(name: str) -> str:
    return f"embed the text with `dsubmod ingest --embed {shlex.quote(name)}` (embed= in Python)"


def _question_prose(
    free: Mapping[str, str], features: list[str], piece: Piece, remarks: Remarks
) -> None:
    """Documents often come with a year or a length, which would pass for their features."""
    name, n_words = _wordiest(free, piece)
    if name is not None and n_words >= _PROSE_WORDS:
        remarks.add(
            f"{name!r} holds text, but the items are compared by {list_names(features)} alone; "
            f"confirm that with --features, or {_embed_hint(name)}",
            doubtful=True,
        )


def check_no_more_features(
    source: str, names: Sequence[str], earlier: Layout, keep: Collection[str]
) -> None:
    """Refuse an x128 that turns up after rows whose features were x0 to x127."""
    families = set(map(family, earlier.features))
    if earlier.vector or not earlier.guessed or len(families) > 1 or None in families:
        return
    known = {*keep, *earlier.features, earlier.id_column}
    if extra := [name for name in names if name not in known and family(name) in families]:
        raise ValueError(
            f"{source} has {list_names(extra)} beyond the {len(earlier.features)} features of the "
            "rows before it; give all items the same, or name them with --features"
        )


def _choose_id(
    source: str,
    names: list[str],
    free: Mapping[str, str],
    options: ReaderOptions,
    piece: Piece,
    earlier: Layout | None,
) -> str | None:
    if options.id_column is not None:
        found = find_columns(options.id_column, names, "--id-column", source)
        if len(found) > 1:
            raise ValueError(f"--id-column must name one column, not {list_names(found)}")
        return found[0]
    if earlier and earlier.id_column in free:
        return earlier.id_column
    if earlier and earlier.id_column is None:
        return None
    if piece.ids in free:
        return piece.ids
    by_name = {name.lower(): name for name in reversed(list(free))}
    for name in ID_NAMES:
        if name in by_name and free[by_name[name]] not in (VECTOR, WHOLE_VECTOR):
            return by_name[name]
    index = piece.index
    if index is None or index not in free:
        return None
    numbered = free[index] in (WHOLE, COUNTER) and _UNNAMED_INDEX.fullmatch(index)
    return None if (numbered or index == JOINED_INDEX) and not earlier else index


def _is_implied(name: str | None, kinds: Mapping[str, str], piece: Piece) -> bool:
    """Whether 0.1.0 numbered the rows of a file in which this column gives the ids."""
    if name is None or name in (piece.implied, piece.ids):
        return name is not None
    unnamed = name == piece.index and name != _DASK_INDEX and _UNNAMED_INDEX.fullmatch(name)
    return bool(unnamed) and kinds[name] == COUNTER


def _vector_candidates(free: Mapping[str, str]) -> list[str]:
    def of_kind(kind: str, named_so: bool = False) -> list[str]:
        return [n for n in free if free[n] == kind and (not named_so or names_embedding(n))]

    if of_kind(VECTOR, named_so=True):
        return of_kind(VECTOR)
    # Beside many columns of reals, a list of whole numbers is tokens or tags.
    few_reals = len(of_kind(REAL)) < 2
    return (
        of_kind(PACKED, named_so=True) + of_kind(WHOLE_VECTOR, named_so=True)
        or of_kind(VECTOR)
        or of_kind(PACKED)
        or of_kind(OPAQUE, named_so=True)
        or (of_kind(WHOLE_VECTOR) if few_reals else [])
        or ([] if {*_NUMBERS, FLAG} & set(free.values()) else of_kind(OPAQUE))
    )


def _passed_over(free: Mapping[str, str], features: list[str]) -> list[str]:
    """The columns that have a better claim than `features` to be the embedding, or as good."""
    kind, chosen = free[features[0]], set(features)
    if is_embedding(features[0], kind) and kind != PACKED and names_embedding(features[0]):
        return []
    sure = kind in (VECTOR, PACKED) or (len(features) > 1 and all(map(family, features)))
    rivals = (VECTOR,) if sure else (VECTOR, WHOLE_VECTOR, OPAQUE)
    scalars = (*_NUMBERS, FLAG)
    return [
        name
        for name in free
        if name not in chosen
        and (free[name] in rivals or (free[name] not in scalars and names_embedding(name)))
    ]


def _guess_features(source: str, free: Mapping[str, str], piece: Piece) -> tuple[list[str], bool]:
    """The feature columns, and whether the choice deserves a warning."""
    vectors = _vector_candidates(free)
    if len(vectors) > 1:
        raise ValueError(
            f"{source} has several columns of vectors ({list_names(vectors)}); choose one "
            "with --features"
        )
    if vectors:
        reals = [name for name in free if free[name] == REAL]
        sure = is_embedding(vectors[0], free[vectors[0]]) or not reals
        return vectors, bool(_main_family(free, reals)) or not sure
    numbers = [name for name in free if free[name] in _NUMBERS]
    if not piece.named:
        return _unnamed_features(source, free, numbers), False
    plain = [name for name in numbers if not describes_items(name)]
    if members := _main_family(free, plain):
        return members, not set(plain) <= set(members)
    features = plain or [name for name in free if free[name] == FLAG and not numbers]
    if not features:
        text = _wordiest(free, piece)[0]
        raise ValueError(
            f"{source} has no column that looks like features (it has {list_names(list(free))}); "
            + (f"{_embed_hint(text)}, or " if text else "")
            + "give numbers or vectors, or name them with --features"
        )
    kinds = {free[name] for name in features}
    passed_over = len(plain) < len(numbers) or any(
        free[name] == UNITS or (free[name] == EMPTY and not names_embedding(name)) for name in free
    )
    return features, passed_over or bool(kinds & {WHOLE, COUNTER})


def _main_family(free: Mapping[str, str], plain: list[str]) -> list[str]:
    """Numbered columns that outnumber all other candidates. One bad member stays a member."""
    families = defaultdict(list)
    for name in free:
        if key := family(name):
            families[key].append(name)
    candidates = set(plain).union(name for name in free if free[name] == FLAG)
    sizes = {key: len(candidates.intersection(names)) for key, names in families.items()}
    ranked = sorted(sizes, key=sizes.__getitem__, reverse=True)
    if not ranked or sizes[ranked[0]] < 2:
        return []
    members, size = families[ranked[0]], sizes[ranked[0]]
    rival = sizes[ranked[1]] if len(ranked) > 1 else 0
    # By number, so that files which order them differently, as text for one, agree.
    members.sort(key=lambda name: int(re.findall(r"\d+", name)[-1]))
    return members if size > 2 * rival and size >= len(set(plain) - set(members)) else []


def _unnamed_features(source: str, free: Mapping[str, str], numbers: list[str]) -> list[str]:
    if not numbers:
        raise ValueError(f"{source} has no columns of numbers; check --delimiter and --header")
    kinds = [free[name] for name in numbers]
    for edge, others in ((0, kinds[1:]), (-1, kinds[:-1])):
        among_reals = kinds[edge] == WHOLE and 2 * others.count(REAL) >= len(others) > 0
        if among_reals or (kinds[edge] == COUNTER and others):
            raise ValueError(
                f"{source} has no header, and column {numbers[edge]} could be an id or a label; "
                f"say --id-column {numbers[edge]} or --keep {numbers[edge]}, or use all columns "
                "with --features '*'"
            )
    names = list(free)
    return names[names.index(numbers[0]) : names.index(numbers[-1]) + 1]


def restate_ids(remarks: Remarks) -> None:
    """Correct the description of the columns, once the index has turned out to give the ids."""
    remarks.reword("; ids: row numbers", "; ids: the index")


def _describe(layout: Layout, names: list[str], piece: Piece) -> str:
    used = {*layout.features, layout.id_column, layout.text}
    kept = [name for name in names if name not in used and not PLACEHOLDER.fullmatch(name)]
    kept = [n for n in kept if is_storable(marked_as_text(contiguous(piece.table[n])).type)]
    count = f" ({len(layout.features):,} columns)" if len(layout.features) > 8 else ""
    ids = "row numbers" if layout.id_column is None else repr(layout.id_column)
    ids = "the index" if PLACEHOLDER.fullmatch(layout.id_column or "") else ids
    what = f"features: {list_names(layout.features)}{count}"
    what = what if layout.text is None else f"text: {layout.text!r}"
    return f"{what}; ids: {ids}" + (f"; other columns: {list_names(kept)}" if kept else "")
