"""Parquet files, as Hugging Face keeps its datasets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ebmt_torch.errors import EbmtError


def parquet_records(path: str | Path) -> Iterator[dict[str, Any]]:
    """Give each row of a file as a dict, without reading all of the file at once."""
    try:
        import pyarrow
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise EbmtError(f"{path} is Parquet; run `pip install 'ebmt-torch[parquet]'`") from None
    try:
        with Path(path).expanduser().open("rb") as stream:
            for batch in ParquetFile(stream).iter_batches(batch_size=4096):
                yield from batch.to_pylist()
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        cause = " ".join(str(error).split())
        raise EbmtError(f"{path} cannot be read as a Parquet file: {cause}") from None
