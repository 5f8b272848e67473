"""A model's files, in the layout of Sentence Transformers. They are only ever read as data."""

from __future__ import annotations

import json
import os
import time
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from dsubmod.runtime import heartbeat
from dsubmod.sources.readers.pieces import one_line

DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
OTHER_WAY = "run it with its own library, and pass that as a callable to model="
SAFETENSORS = "model.safetensors"
_GRAPHS = ("onnx/model.onnx", "model.onnx")
_LIBRARIES = ("huggingface_hub", "onnx", "onnxruntime", "safetensors", "tokenizers")
_SETTINGS = (
    "config.json", "sentence_bert_config.json", "tokenizer.json", "tokenizer_config.json",
)  # fmt: skip
_STAGES = ("Pooling", "Dense", "Normalize", "Dropout")
# Seconds before each further try. They are few, as the hub's library repeats some requests itself.
_PAUSES = (2.0, 8.0)


@dataclass(frozen=True)
class ModelFiles:
    """A model on this machine."""

    name: str  # on the hub, or the folder
    revision: str | None  # the commit, if it is from the hub
    folder: Path

    def __str__(self) -> str:
        return f"the model {self.name}"

    def settings(self, *parts: str) -> Any:
        """The content of a JSON file; empty if there is none."""
        path = self.folder.joinpath(*parts)
        try:
            return json.loads(path.read_bytes())
        except FileNotFoundError:
            return {}
        except ValueError:
            raise ValueError(f"{path} is not valid JSON; fetch the model again") from None

    def modules(self) -> list[tuple[str, str]]:
        """The kind and the subfolder of each stage. A bare transformer lists none."""
        try:
            listed = [(str(m["type"]), str(m["path"])) for m in self.settings("modules.json")]
        except (KeyError, TypeError):
            raise ValueError(f"the modules.json of {self} is damaged; fetch it again") from None
        modules = []
        for position, (origin, place) in enumerate(listed):
            package, _, kind = origin.rpartition(".")
            known = _STAGES if position else ("Transformer", "StaticEmbedding")
            if package.partition(".")[0] != "sentence_transformers" or kind not in known:
                raise ValueError(f"{self} needs the code of {origin}; {OTHER_WAY}")
            modules.append((kind, place))
        return modules or [("Transformer", "")]

    def weight_names(self) -> list[str]:
        """The files that could hold the first stage's weights, the best first."""
        kind, place = self.modules()[0]
        names = [*_GRAPHS, SAFETENSORS] if kind == "Transformer" else [SAFETENSORS]
        return [Path(place, name).as_posix() for name in names]

    def looks_whole(self) -> bool:
        """Whether the weights and the tokenizer, without which no model runs, are here."""
        has_tokenizer = (self.folder / self.modules()[0][1] / "tokenizer.json").is_file()
        return has_tokenizer and any((self.folder / name).is_file() for name in self.weight_names())

    def weights(self) -> Path:
        for name in self.weight_names():
            if (self.folder / name).is_file():
                return self.folder / name
        retry = "" if self.revision is None else "if the hub was out of reach, try again; else "
        raise ValueError(
            f"{self} has none of {', '.join(self.weight_names())}, and pickled weights are never "
            f"loaded; {retry}export it to ONNX, or {OTHER_WAY}"
        )


def find_model(
    model: str | os.PathLike, revision: str | None = None, progress: bool | None = False
) -> ModelFiles:
    """A local folder, or NAME or NAME@REVISION from the Hugging Face hub, by way of its cache."""
    if missing := [library for library in _LIBRARIES if find_spec(library) is None]:
        raise ImportError(f"embedding text needs {missing[0]}: pip install 'dsubmod[embed]'")
    name = os.path.expanduser(model)
    if revision is None and os.path.isdir(name):
        return ModelFiles(os.path.abspath(name), None, Path(name).absolute())
    if revision is None and isinstance(model, str) and "@" in name:
        name, _, revision = name.partition("@")
    is_path = not isinstance(model, str) or name.startswith((".", os.sep)) or name.count("/") > 1
    if revision is None and (is_path or os.path.isfile(name)):
        raise ValueError(f"model: {name} is not a folder; give the model's folder, or its hub name")
    name = name if "/" in name else f"sentence-transformers/{name}"
    return _fetch_patiently(name, revision, progress)


def _fetch_patiently(name: str, revision: str | None, progress: bool | None) -> ModelFiles:
    from huggingface_hub import constants

    pauses = [] if constants.HF_HUB_OFFLINE else list(_PAUSES)
    while True:
        try:
            files = _fetch(name, revision, progress)
        except ValueError as error:
            if not (pauses and _may_pass(error)):
                raise
        else:
            # When a listing fails, the hub's library hands over whatever part is cached.
            if not pauses or files.looks_whole():
                return files
        heartbeat()
        time.sleep(pauses.pop(0))


def _may_pass(error: BaseException) -> bool:
    """Whether the first cause of `error` is a busy hub or a broken connection."""
    while True:
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status is not None:
            return status == 429 or status >= 500
        if error.__cause__ is None:
            return not isinstance(error, ValueError)  # as for a malformed name
        error = error.__cause__


def _fetch(name: str, revision: str | None, progress: bool | None) -> ModelFiles:
    patterns = ["modules.json", "config_sentence_transformers.json", f"[0-9]_Dense/{SAFETENSORS}"]
    patterns += [f"{place}{file}" for place in ("", "[0-9]_*/") for file in _SETTINGS]
    folder = _download(name, revision, patterns, progress)
    files = ModelFiles(name, folder.name, folder)
    for weights in files.weight_names():
        # A large graph keeps its weights beside it, as model.onnx_data.
        _download(name, files.revision, [*patterns, f"{weights}*"], progress)
        if (folder / weights).is_file():
            break
    return files


def _download(name: str, revision: str | None, patterns: list[str], progress: bool | None) -> Path:
    from huggingface_hub import snapshot_download
    from tqdm import tqdm

    bars: list[Any] = []

    class Bar(tqdm):
        def __init__(self, *args: Any, **options: Any) -> None:
            options.pop("name", None)
            disable = None if progress is None else not progress
            super().__init__(*args, **{**options, "disable": disable, "leave": False})
            bars.append(self)

    try:
        return Path(
            snapshot_download(name, revision=revision, allow_patterns=patterns, tqdm_class=Bar)
        )
    except Exception as error:  # its errors are of many kinds, some of them its HTTP library's
        raise ValueError(
            f"cannot get the model {name} from the Hugging Face hub ({one_line(error)}); check the "
            "name and the connection, or give a local folder"
        ) from error
    finally:
        for bar in reversed(bars):  # the hub leaves some open
            bar.close()
