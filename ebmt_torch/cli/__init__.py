"""The `ebmt` command: the only layer that knows Hydra or prints."""

from ebmt_torch.cli.app import main

__all__ = ["main"]
