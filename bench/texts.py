"""A million sentences from Debian 12's dictionaries and manuals, and three ways to embed them.

The text is from the Free On-line Dictionary of Computing, the GNU Collaborative International
Dictionary of English, the Jargon File, WordNet (Princeton University), and the documentation of
Linux, Python and Perl. The models are WordLlama (Lee Miller), DistilBERT (Hugging Face) and
all-MiniLM-L6-v2 (Sentence Transformers) in Xenova's quantized ONNX export.

The judge's references hold for exactly these rows: the order of the sources, the rules that cut
them into sentences and the transformer's batches are all part of the data.
"""

import gzip
import re
from collections.abc import Iterator
from functools import cache
from glob import glob
from importlib.util import find_spec
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

N_SENTENCES = 1_000_000
N_TRANSFORMED = 200_000

_FILES_BY_PACKAGE = {
    "dict-foldoc": "/usr/share/dictd/foldoc.dict.dz",
    "dict-gcide": "/usr/share/dictd/gcide.dict.dz",
    "dict-jargon": "/usr/share/dictd/jargon.dict.dz",
    "dict-wn": "/usr/share/dictd/wn.dict.dz",
    "linux-doc-6.1": "/usr/share/doc/linux-doc-6.1/Documentation/**/*.gz",
    "python3.11-doc": "/usr/share/doc/python3.11/html/_sources/**/*.txt",
    "perl-doc": "/usr/share/perl/5.36.0/pod/*.pod",
}
_MARKUP = re.compile(
    r"""
    \[ [^\]\n]* \]          # an etymology or a source
    | \\ [^\\\n]{1,40} \\   # a pronunciation
    | [#*=^`{|}~]+          # emphasis, links and tables
    | ---+                  # an underline
    """,
    re.VERBOSE,
)
_BLANK_LINE = re.compile(r"\n\s*\n")
_SENTENCE_GAP = re.compile(r"(?<=[!.;?]) ")
_WORD_COUNTS = range(3, 61)
_MIN_LETTER_SHARE = 0.6
_TOKENS_PER_BATCH = 1_024


def wordllama_rows(start: int, stop: int) -> np.ndarray:
    """Return, for these sentences, the sums of WordLlama's token vectors."""
    return _token_sums(*_wordllama(), _sentences()[start:stop])


def distilbert_rows(start: int, stop: int) -> np.ndarray:
    """Return, for these sentences, the sums of DistilBERT's token vectors."""
    return _token_sums(*_distilbert(), _sentences()[start:stop])


def minilm_rows(start: int, stop: int) -> np.ndarray:
    """Return all-MiniLM-L6-v2's embeddings of these sentences.

    The model quantizes each batch on a scale of its own. So that a row does not depend on the
    range asked for, batches are cut from the whole set, and those that touch the range are run.
    """
    rows = np.empty((stop - start, 384), np.float32)
    for number, (items, _) in enumerate(_minilm_batches()):
        wanted = (start <= items) & (items < stop)
        if wanted.any():
            rows[items[wanted] - start] = _run_minilm(number)[wanted]
    return rows


def split_sentences(document: str) -> Iterator[str]:
    """Yield what looks like English prose, without markup."""
    for paragraph in _BLANK_LINE.split(_MARKUP.sub(" ", document)):
        for sentence in _SENTENCE_GAP.split(" ".join(paragraph.split())):
            if not sentence.isascii() or len(sentence.split()) not in _WORD_COUNTS:
                continue
            if sum(map(str.isalpha, sentence)) > _MIN_LETTER_SHARE * len(sentence):
                yield sentence


@cache
def _sentences() -> list[str]:
    files = {
        package: sorted(glob(pattern, recursive=True))
        for package, pattern in _FILES_BY_PACKAGE.items()
    }
    if missing := [package for package, paths in files.items() if not paths]:
        raise ValueError(
            f"the text sets need Debian 12's packages: apt-get install {' '.join(missing)}; "
            "or name .npy files with --text, --text-wide and --text-transformer"
        )
    sentences: list[str] = []
    for paths in files.values():
        for path in map(Path, paths):
            content = path.read_bytes()
            if path.suffix in (".gz", ".dz"):
                content = gzip.decompress(content)
            sentences += split_sentences(content.decode(errors="replace"))
    if len(sentences) < N_SENTENCES:
        raise ValueError(
            f"the text sets need {N_SENTENCES:,} sentences, and only {len(sentences):,} were "
            f"found; reinstall {' '.join(files)}"
        )
    order = np.random.default_rng(0).permutation(len(sentences))
    return [sentences[place] for place in order[:N_SENTENCES]]


def _require(*modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise ValueError(f"the text sets need {', '.join(missing)}: pip install '.[bench]'")


def _read_tokenizer(path: str | Path) -> Any:
    from tokenizers import Tokenizer

    return Tokenizer.from_file(str(path)).compile()


def _read_table(path: str | Path, name: str) -> np.ndarray:
    from safetensors import safe_open

    with safe_open(path, framework="numpy") as tensors:
        return tensors.get_tensor(name).astype(np.float32)


@cache
def _wordllama() -> tuple[Any, np.ndarray]:
    _require("safetensors", "tokenizers", "wordllama")
    package = Path(find_spec("wordllama").origin).parent  # its wheel holds the model
    return (
        _read_tokenizer(package / "tokenizers" / "l2_supercat_tokenizer_config.json"),
        _read_table(package / "weights" / "l2_supercat_256.safetensors", "embedding.weight"),
    )


@cache
def _distilbert() -> tuple[Any, np.ndarray]:
    _require("huggingface_hub", "safetensors", "tokenizers")
    from huggingface_hub import hf_hub_download

    model = "distilbert/distilbert-base-uncased"
    weights = hf_hub_download(model, "model.safetensors")
    return (
        _read_tokenizer(hf_hub_download(model, "tokenizer.json")),
        _read_table(weights, "distilbert.embeddings.word_embeddings.weight"),
    )


def _token_sums(tokenizer: Any, table: np.ndarray, sentences: list[str]) -> np.ndarray:
    encoded = tokenizer.encode_batch(sentences, add_special_tokens=False, padding=None)
    return np.array([table[sentence.ids].sum(axis=0) for sentence in encoded])


@cache
def _minilm() -> tuple[Any, Any]:
    _require("huggingface_hub", "onnxruntime", "tokenizers")
    from huggingface_hub import hf_hub_download
    from onnxruntime import InferenceSession

    model = "Xenova/all-MiniLM-L6-v2"
    return (
        _read_tokenizer(hf_hub_download(model, "tokenizer.json")),
        InferenceSession(hf_hub_download(model, "onnx/model_quantized.onnx")),
    )


@cache
def _minilm_batches() -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each batch's items and tokens. Its sentences are equally long, so none is padded."""
    tokenizer, _ = _minilm()
    encoded = tokenizer.encode_batch(_sentences()[:N_TRANSFORMED], padding=None)
    items_by_length: dict[int, list[int]] = {}
    for item, sentence in enumerate(encoded):
        items_by_length.setdefault(len(sentence.ids), []).append(item)
    return [
        (batch, np.array([encoded[item].ids for item in batch]))
        for length, items in items_by_length.items()
        for batch in np.array_split(items, ceil(len(items) * length / _TOKENS_PER_BATCH))
    ]


@cache  # a batch can straddle two ranges
def _run_minilm(batch: int) -> np.ndarray:
    _, session = _minilm()
    _, tokens = _minilm_batches()[batch]
    feed = {
        "input_ids": tokens,
        "attention_mask": np.ones_like(tokens),
        "token_type_ids": np.zeros_like(tokens),
    }
    return session.run(None, feed)[0].mean(axis=1)
