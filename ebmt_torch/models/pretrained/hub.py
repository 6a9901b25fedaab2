"""Opening a pretrained network by its name or folder. No code of its own is run, and no pickle.

A name is first *pinned* to one exact version: a commit on the Hugging Face hub, or the digest of a
folder. A saved model then opens just the network that it was trained with.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
import xxhash
from safetensors import SafetensorError

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.hub import is_reachable
from ebmt_torch.io.tensors import state_checksum

LAST_LAYER = -1  # as `encoder_layer`, it keeps all the layers
_SUFFIXES = (".safetensors", ".json", ".model", ".spm", ".txt")  # of the files that are digested
_WEIGHTS = ("model.safetensors", "model.safetensors.index.json")  # whole, or in shards
# A name with or without its owner: "bert-base-chinese", or "Helsinki-NLP/opus-mt-zh-en".
_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")


def import_transformers() -> Any:
    """Import that optional package, or say how to install it."""
    try:
        import transformers
    except ImportError:
        raise EbmtError("a network needs `pip install 'ebmt-torch[neural]'`") from None
    transformers.logging.disable_progress_bar()  # type: ignore[no-untyped-call]
    return transformers


def import_peft() -> Any:
    """Import that optional package, which has LoRA, or say how to install it."""
    try:
        import peft
    except ImportError:
        raise EbmtError("LoRA needs `pip install 'ebmt-torch[neural]'`") from None
    return peft


@contextmanager
def without_reports() -> Iterator[None]:
    """Keep transformers from listing the weights that it leaves out."""
    reports = import_transformers().logging
    level = reports.get_verbosity()
    reports.set_verbosity_error()
    try:
        yield
    finally:
        reports.set_verbosity(level)


def open_tokenizer(name: str) -> Any:
    """Open only the tokeniser of a network, from a folder or the hub."""
    kind = import_transformers().AutoTokenizer
    with _opening(name):
        folder = Path(name).expanduser()
        if folder.is_dir():
            return kind.from_pretrained(folder, trust_remote_code=False)
        is_offline = not is_reachable(name)
        return kind.from_pretrained(name, trust_remote_code=False, local_files_only=is_offline)


@contextmanager
def _opening(name: str) -> Iterator[None]:
    """Turn the libraries' many errors into one short message that names the network."""
    try:
        yield
    except EbmtError:
        raise
    except (OSError, ValueError, KeyError, ImportError, SafetensorError) as error:
        cause = " ".join(str(error).split())[:200]
        raise EbmtError(f"cannot open the network {name}: {cause}") from None


def _folder_digest(folder: Path) -> str:
    """Give one hash of a network's weights, its config and its tokeniser."""
    files = sorted(x for x in folder.iterdir() if x.suffix in _SUFFIXES and x.is_file())
    if not any(x.suffix == ".safetensors" for x in files):
        raise EbmtError(
            f"the network {folder} has no safetensors file, and a pickle is never opened; save it "
            "again with save_pretrained"
        )
    checksums = "".join(state_checksum(file) for file in files)
    return xxhash.xxh3_128_hexdigest(checksums.encode())


def _commit(name: str, revision: str | None, is_online: bool = True) -> str | None:
    """Give the commit that a revision stands for, or None if that has no safetensors."""
    cached_file = import_transformers().utils.cached_file
    find = partial(cached_file, name, revision=revision, local_files_only=not is_online)
    config = Path(find("config.json"))
    for file in _WEIGHTS:
        if find(file, _raise_exceptions_for_missing_entries=False):
            return config.parent.name  # the cache names a folder after its commit
    return None


def _converted_commit(name: str) -> str | None:
    """Give the commit of a pull request by the hub's own converter that has safetensors, if any.

    Older networks have their safetensors only there.
    """
    import huggingface_hub

    requests = huggingface_hub.get_repo_discussions(
        name, author="SFconvertbot", discussion_type="pull_request"
    )
    for request in requests:
        if request.git_reference:
            commit = _commit(name, request.git_reference)
            if commit:
                return commit
    return None


@dataclass(frozen=True)
class Pinned:
    """One exact version of a pretrained network."""

    name: str  # on the hub, or the whole path of a folder
    revision: str  # a commit, or the digest of a folder

    @staticmethod
    def of(name: str, revision: str | None = None) -> "Pinned":
        """Pin the version that the name stands for today."""
        folder = Path(name).expanduser()
        if name and folder.is_dir():  # an empty name would be the current folder
            return Pinned(str(folder.resolve()), _folder_digest(folder))
        if folder.is_file() or not _HUB_NAME.fullmatch(name):
            raise EbmtError(f"the network {name!r} is neither a folder nor a name on the hub")
        with _opening(name):
            is_online = is_reachable(name)
            commit = _commit(name, revision, is_online)
            if commit is None and revision is None and is_online:
                commit = _converted_commit(name)
        if commit is None:
            raise EbmtError(
                f"the network {name} has no safetensors file, and a pickle is never opened"
            )
        return Pinned(name, commit)

    def _place(self) -> tuple[str, dict[str, Any]]:
        """What `from_pretrained` is given: a name or folder, and its options."""
        options: dict[str, Any] = {"trust_remote_code": False}
        if Path(self.name).is_absolute():
            if not Path(self.name).is_dir() or _folder_digest(Path(self.name)) != self.revision:
                raise EbmtError(
                    f"the network in {self.name} is gone, or is not the one that this model was "
                    "trained with; put it back, or train again"
                )
            return self.name, options
        if is_reachable(self.name):
            return self.name, options | {"revision": self.revision}
        # By its name, the library would ask the hub for optional files, whatever it is told.
        cached_file = import_transformers().utils.cached_file
        config = cached_file(
            self.name, "config.json", revision=self.revision, local_files_only=True
        )
        return str(Path(config).parent), options

    def _open(self, class_name_for: Callable[[Any], str]) -> tuple[Any, Any]:
        """Open the network and its tokeniser.

        `class_name_for` is given the config, which it may change, and names transformers' class.
        """
        library = import_transformers()
        with _opening(self.name), torch.device("cpu"):
            place, options = self._place()
            config = library.AutoConfig.from_pretrained(place, **options)
            model_class = getattr(library, class_name_for(config))
            model = model_class.from_pretrained(
                place, config=config, use_safetensors=True, dtype=torch.float32, **options
            )
            return model.eval(), library.AutoTokenizer.from_pretrained(place, **options)

    def open(self) -> tuple[Any, Any]:
        """Give the network in float32, ready to generate text, and its tokeniser."""

        def class_name_for(config: Any) -> str:
            return "AutoModelForSeq2SeqLM" if config.is_encoder_decoder else "AutoModelForCausalLM"

        return self._open(class_name_for)

    def open_encoder(self, layers: int | None) -> tuple[Any, Any]:
        """Give the encoder with only its first `layers`, by default two thirds, and a tokeniser."""

        def keep_first_layers(config: Any) -> str:
            depth = config.num_hidden_layers
            if layers is not None and layers > depth:
                raise EbmtError(f"encoder_layer is {layers}, but {self.name} has {depth} layers")
            if not layers:
                config.num_hidden_layers = math.ceil(2 * depth / 3)
            elif layers != LAST_LAYER:
                config.num_hidden_layers = layers
            return "AutoModel"

        with without_reports():
            model, tokenizer = self._open(keep_first_layers)
        if model.config.is_encoder_decoder:
            model = model.get_encoder()
        return model, tokenizer
