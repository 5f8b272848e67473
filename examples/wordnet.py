"""WordNet's definitions, embedded with all-MiniLM-L6-v2.

The text and its categories are WordNet 3.0's (Copyright 2006 by Princeton University), read from
Debian's wordnet-base package. The model is Sentence Transformers' all-MiniLM-L6-v2 (Apache 2.0),
which is downloaded from huggingface.co on first use.
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import zarr

import dsubmod as ds

WORDNET = Path("/usr/share/wordnet")
MODEL = "sentence-transformers/all-MiniLM-L6-v2"


def read_definitions(folder=WORDNET):
    """Return every definition, and the number of the category that WordNet files it under."""
    if not (folder / "data.noun").exists():
        raise SystemExit(f"{folder} has no WordNet files; run `apt-get install wordnet-base`")
    categories = {}
    for part in ("noun", "verb", "adj", "adv"):
        for line in (folder / f"data.{part}").read_text("latin-1").splitlines():
            if line[0].isdigit():  # The other lines are the licence.
                fields, gloss = line.split("|", 1)
                definition = gloss.split('; "')[0].strip()
                categories.setdefault(definition, int(fields.split()[1]))
    return np.array(list(categories), dtype=object), np.array(list(categories.values()))


def embed(texts):
    """Return a unit vector for each text, and its length in tokens."""
    from tokenizers import Tokenizer

    with tempfile.TemporaryDirectory() as folder:
        store = ds.ingest(pa.table({"text": texts}), f"{folder}/s.zarr", embed="text", model=MODEL)
        vectors = zarr.open_group(store.path, mode="r")["vectors"][:]
    tokenizer = Tokenizer.from_pretrained(MODEL).compile()
    encoded = tokenizer.encode_batch(list(texts), add_special_tokens=False, padding=None)
    return vectors, np.array(list(map(len, encoded)))
