"""A whole network inside a checkpoint, for one that has no lasting folder or name on the hub."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.tensors import tensor_bytes
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.ops.tables import Resizable, json_tensor, tensor_json


class StoredNetwork(Resizable):
    """The files of `save_pretrained`, end to end in one vector of bytes."""

    def __init__(self) -> None:
        super().__init__()
        self.data: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.uint8))
        self.sizes: dict[str, int] = {}  # by the name of the file

    def take(self, model: Any, tokenizer: Any) -> None:
        """Keep this model and its tokeniser, in place of any earlier ones."""
        with tempfile.TemporaryDirectory() as folder:
            model.save_pretrained(folder)
            tokenizer.save_pretrained(folder)
            paths = sorted(path for path in Path(folder).iterdir() if path.is_file())
            files = {path.name: torch.from_numpy(np.fromfile(path, np.uint8)) for path in paths}
        self.sizes = {name: len(data) for name, data in files.items()}
        self.data = torch.cat(list(files.values())).to(self.data.device)

    def open(self) -> tuple[Any, Any]:
        """The model and its tokeniser. No code of the network's own is run, and no pickle read."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            contents = self.data.split(list(self.sizes.values()))
            for name, data in zip(self.sizes, contents, strict=True):
                if Path(name).name != name:  # it would lead out of the folder
                    raise EbmtError(f"the checkpoint's network has a file named {name!r}")
                with Path(folder, name).open("wb") as stream:
                    stream.writelines(tensor_bytes(data))
            return Pinned.of(folder).open()

    def get_extra_state(self) -> Tensor:
        return json_tensor(self.sizes)

    def set_extra_state(self, state: Tensor) -> None:
        self.sizes = tensor_json(state)
