"""WordNet's definitions, embedded with all-MiniLM-L6-v2.

The text and its categories are WordNet 3.0's (Copyright 2006 by Princeton University), read from
Debian's wordnet-base package. The model is Sentence Transformers' all-MiniLM-L6-v2 (Apache 2.0)
in its ONNX build, which needs no PyTorch and is downloaded from huggingface.co on first use.
"""

from pathlib import Path

import numpy as np

WORDNET = Path("/usr/share/wordnet")
MODEL = "Xenova/all-MiniLM-L6-v2"
BATCH = 64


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
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))

    vectors = np.empty((len(texts), 384), np.float32)
    n_tokens = np.empty(len(texts), np.int64)
    by_length = np.argsort([len(text) for text in texts])  # Less padding, so less work.
    for start in range(0, len(texts), BATCH):
        batch = by_length[start : start + BATCH]
        encoded = tokenizer.encode_batch(list(texts[batch]))
        mask = np.array([text.attention_mask for text in encoded])
        mask = mask[:, mask.any(axis=0)]  # The tokenizer pads every text to 128 tokens.
        ids = np.array([text.ids for text in encoded])[:, : mask.shape[1]]
        inputs = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
        vectors[batch] = (model.run(None, inputs)[0] * mask[:, :, None]).sum(axis=1)
        n_tokens[batch] = mask.sum(axis=1) - 2  # Without the start and end markers.
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True), n_tokens
