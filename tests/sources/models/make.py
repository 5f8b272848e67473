"""Write this folder's models, with random weights, and what Sentence Transformers makes of them.

Run it in an environment of its own, with `sentence-transformers` 6 and PyTorch.
"""

import json
import string
import tempfile
from pathlib import Path

import numpy as np
import torch
import transformers
from sentence_transformers import SentenceTransformer
from sentence_transformers.base.modules import Dense, Normalize, Transformer
from sentence_transformers.sentence_transformer.modules import Pooling, StaticEmbedding
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, processors

HERE = Path(__file__).parent
TEXTS = json.loads((HERE / "texts.json").read_text("utf-8"))
WORDS = ["[CLS]", "[PAD]", "[SEP]", "[UNK]", *string.ascii_lowercase]
WORDS += [f"##{letter}" for letter in string.ascii_lowercase]


def letters():
    tokenizer = Tokenizer(models.WordPiece({word: i for i, word in enumerate(WORDS)}))
    tokenizer.normalizer = normalizers.BertNormalizer()
    tokenizer.pre_tokenizer = pre_tokenizers.BertPreTokenizer()
    tokenizer.post_processor = processors.BertProcessing(("[SEP]", 2), ("[CLS]", 0))
    return tokenizer


def transformer(kind, limit, dtype=torch.float32, side="right"):
    sizes = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
    sizes["hidden_dim" if kind == "distilbert" else "intermediate_size"] = 12
    config = transformers.AutoConfig.for_model(
        kind, vocab_size=len(WORDS), max_position_embeddings=150, pad_token_id=1, **sizes
    )
    network = transformers.AutoModel.from_config(config)
    for weights in network.parameters():  # the biases would all start at 0
        torch.nn.init.normal_(weights, std=0.5)
    folder = tempfile.mkdtemp()
    network.to(dtype).save_pretrained(folder)
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=letters(), pad_token="[PAD]", truncation_side=side
    ).save_pretrained(folder)
    return Transformer(folder, max_seq_length=limit)


torch.manual_seed(0)
prompt = {"prompts": {"document": "passage: "}, "default_prompt_name": "document"}
made = {
    "bert": ([transformer("bert", 40, side="left"), Pooling(8, Pooling.POOLING_MODES)], {}),
    "distilbert": (
        [transformer("distilbert", 40), Pooling(8, "cls"), Dense(8, 5), Normalize()],
        prompt,
    ),
    "mpnet": ([transformer("mpnet", 148), Pooling(8, "max")], {}),
    "roberta": ([transformer("roberta", 40, torch.bfloat16), Pooling(8, "mean")], {}),
    "static": ([StaticEmbedding(letters(), embedding_dim=6)], {}),
}
real = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
vectors = {"default": real.encode(TEXTS)}
for name, (modules, options) in made.items():
    SentenceTransformer(modules=modules, **options).save(str(HERE / name), create_model_card=False)
    vectors[name] = SentenceTransformer(str(HERE / name)).float().encode(TEXTS)
np.savez(HERE / "vectors.npz", **vectors)
