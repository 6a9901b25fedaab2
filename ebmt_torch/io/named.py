"""Data sets that are given by name: those of Hugging Face, and the test sets of sacreBLEU."""

from pathlib import Path

import sacrebleu

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.io.directions import in_direction
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.io.python_data import rows_of
from ebmt_torch.text.corpus import PairRows

_USUAL_SPLITS = {"train": "train", "dev": "validation", "test": "test"}


def is_named(path: str) -> bool:
    """Say whether this names a data set, as `hf:opus_books:en-fr` does, rather than a file."""
    return path.startswith(("hf:", "sacrebleu:")) and not Path(path).exists()


def _hugging_face(name: str, part: str, layout: Layout) -> PairRows:
    """Load `hf:NAME:CONFIGURATION:SPLIT`, of which the last two may be left out."""
    try:
        import datasets
    except ImportError:
        raise EbmtError(f"{name} needs `pip install 'ebmt-torch[datasets]'`") from None
    path, _, options = name.removeprefix("hf:").partition(":")
    configuration, _, split = options.partition(":")
    if not split:
        split = _USUAL_SPLITS[part]
    try:
        rows = datasets.load_dataset(path, configuration or None, split=split)
    except (OSError, ValueError, RuntimeError, datasets.exceptions.DatasetsError) as error:
        cause = " ".join(str(error).split())
        raise EbmtError(f"cannot load {name}: {cause[:300]}") from None
    return rows_of(rows, name, layout)


def _sacrebleu(name: str) -> PairRows:
    """Load `sacrebleu:SET:PAIR`, such as `sacrebleu:wmt17:en-de`, with all its references."""
    test_set, _, pair = name.removeprefix("sacrebleu:").partition(":")
    if test_set not in sacrebleu.DATASETS:
        raise EbmtError(f"sacreBLEU has no test set {test_set!r}; `sacrebleu --list` names them")
    require_choice(f"the languages of {test_set}", pair, sacrebleu.DATASETS[test_set].langpairs)
    try:
        paths = [sacrebleu.get_source_file(test_set, pair)]
        paths += sacrebleu.get_reference_files(test_set, pair)
    except (OSError, SystemExit) as error:  # it exits if a download is damaged
        raise EbmtError(f"cannot download {name}: {error}") from None
    source, target = pair.split("-")[:2]
    columns = [read_lines(path, "utf-8") for path in paths]
    rows = zip(*columns, strict=True)
    return PairRows(enumerate(rows, 1), name, (source, target))


def named_rows(name: str, part: str, layout: Layout) -> PairRows:
    """Load a data set by its name. `part` is `train`, `dev` or `test`."""
    pairs = _hugging_face(name, part, layout) if name.startswith("hf:") else _sacrebleu(name)
    return in_direction(pairs, layout)
