"""Opening a pretrained network by its name or folder. No code of its own is run, and no pickle."""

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
_SUFFIXES = ".safetensors", ".json", ".model", ".spm", ".txt"
_WEIGHTS = "model.safetensors", "model.safetensors.index.json"
_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")


def import_transformers() -> Any:
    try:
        import transformers
    except ImportError:
        raise EbmtError("a network needs `pip install 'ebmt-torch[neural]'`") from None
    transformers.logging.disable_progress_bar()  # type: ignore[no-untyped-call]
    return transformers


def import_peft() -> Any:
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
    """From a folder or the hub, without the network."""
    kind = import_transformers().AutoTokenizer
    with _opening(name):
        folder = Path(name).expanduser()
        if folder.is_dir():
            return kind.from_pretrained(folder, trust_remote_code=False)
        is_offline = not is_reachable(name)
        return kind.from_pretrained(name, trust_remote_code=False, local_files_only=is_offline)


@contextmanager
def _opening(name: str) -> Iterator[None]:
    try:
        yield
    except EbmtError:
        raise
    except (OSError, ValueError, KeyError, ImportError, SafetensorError) as error:
        cause = " ".join(str(error).split())[:200]
        raise EbmtError(f"cannot open the network {name}: {cause}") from None


def _folder_digest(folder: Path) -> str:
    """Of its weights, its config and its tokeniser."""
    files = sorted(x for x in folder.iterdir() if x.suffix in _SUFFIXES and x.is_file())
    if not any(x.suffix == ".safetensors" for x in files):
        raise EbmtError(
            f"the network {folder} has no safetensors file, and a pickle is never opened; save it "
            "again with save_pretrained"
        )
    return xxhash.xxh3_128_hexdigest("".join(map(state_checksum, files)).encode())


def _commit(name: str, revision: str | None, is_online: bool = True) -> str | None:
    """None if it has no safetensors."""
    cached_file = import_transformers().utils.cached_file
    find = partial(cached_file, name, revision=revision, local_files_only=not is_online)
    config = Path(find("config.json"))
    found = (find(file, _raise_exceptions_for_missing_entries=False) for file in _WEIGHTS)
    return config.parent.name if any(found) else None


def _conversions(name: str) -> Iterator[str]:
    """Older networks have their safetensors only in a pull request, by the hub's own converter."""
    import huggingface_hub

    requests = huggingface_hub.get_repo_discussions(
        name, author="SFconvertbot", discussion_type="pull_request"
    )
    return (x.git_reference for x in requests if x.git_reference)


@dataclass(frozen=True)
class Pinned:
    """One exact version of a pretrained network."""

    name: str  # on the hub, or the whole path of a folder
    revision: str  # a commit, or the digest of a folder

    @staticmethod
    def of(name: str, revision: str | None = None) -> "Pinned":
        """What the name stands for today."""
        if (folder := Path(name).expanduser()).is_dir() and name:
            return Pinned(str(folder.resolve()), _folder_digest(folder))
        if folder.is_file() or not _HUB_NAME.fullmatch(name):
            raise EbmtError(f"the network {name!r} is neither a folder nor a name on the hub")
        with _opening(name):
            commit = _commit(name, revision, is_online := is_reachable(name))
            if commit is None and revision is None and is_online:
                commit = next(filter(None, map(partial(_commit, name), _conversions(name))), None)
        if commit is None:
            raise EbmtError(
                f"the network {name} has no safetensors file, and a pickle is never opened"
            )
        return Pinned(name, commit)

    def _place(self) -> tuple[str, dict[str, Any]]:
        """What `from_pretrained` is given: a name or folder, and its options."""
        options = dict[str, Any](trust_remote_code=False)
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

    def _open(self, kind_for: Callable[[Any], str]) -> tuple[Any, Any]:
        """`kind_for` is given the config, which it may change, and names the class."""
        library = import_transformers()
        with _opening(self.name), torch.device("cpu"):
            place, options = self._place()
            config = library.AutoConfig.from_pretrained(place, **options)
            model = getattr(library, kind_for(config)).from_pretrained(
                place, config=config, use_safetensors=True, dtype=torch.float32, **options
            )
            return model.eval(), library.AutoTokenizer.from_pretrained(place, **options)

    def open(self) -> tuple[Any, Any]:
        """The network in float32, and its tokeniser."""
        return self._open(
            lambda x: "AutoModelFor" + ("Seq2SeqLM" if x.is_encoder_decoder else "CausalLM")
        )

    def open_encoder(self, layers: int | None) -> tuple[Any, Any]:
        """Likewise, with only the first layers. By default, those are two thirds."""

        def cut(config: Any) -> str:
            if (layers or 0) > (depth := config.num_hidden_layers):
                raise EbmtError(f"encoder_layer is {layers}, but {self.name} has {depth} layers")
            if layers != LAST_LAYER:
                config.num_hidden_layers = layers or -(-2 * depth // 3)
            return "AutoModel"

        with without_reports():
            model, tokenizer = self._open(cut)
        return model.get_encoder() if model.config.is_encoder_decoder else model, tokenizer
