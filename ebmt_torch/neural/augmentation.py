"""Fuzzy-match augmentation: each source, followed by the translations of its nearest examples."""

from collections.abc import Sequence

import torch

from ebmt_torch.errors import require_at_least, require_share
from ebmt_torch.neural.parts import find_examples
from ebmt_torch.progress import track
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.lines import require_lines, require_pairs

_SPARE = 8  # further examples to retrieve, as some are left out
_LINES_PER_STEP = 20_000  # so that the examples' texts never fill the memory


@torch.no_grad()
def augment(
    model: Translator,
    sources: Sequence[str],
    targets: Sequence[str] | None = None,
    matches: int = 1,
    threshold: float = 0.5,
    separator: str = " @@@ ",
    method: str | None = None,
) -> list[str]:
    """Give `targets` for a training set: no source is then followed by its own translation.

    `method` is one of those of `ExampleIndex`, and by default the model's own.
    """
    require_lines(sources)
    require_at_least(1, matches=matches)
    require_share(threshold=threshold)
    if targets is not None:
        require_pairs(sources, targets)
    clean_source = model.foundation.source_language.clean
    clean = model.foundation.target_language.clean
    memory = model.foundation.memory
    own = [""] * len(sources) if targets is None else list(map(clean, targets))
    found: list[dict[str, str]] = [{} for _ in sources]
    for start in track(range(0, len(sources), _LINES_PER_STEP), "Finding examples"):
        inputs = model.foundation.encode_sources(sources[start : start + _LINES_PER_STEP])
        with model.engine.filling():
            pairs = find_examples(
                model, inputs, matches + _SPARE, method, threshold, targets is not None
            )
        stored = memory.rows_of(pairs.example)
        texts = memory.sources.texts(stored), memory.targets.texts(stored)
        for row, source, target in zip((start + pairs.sentence).tolist(), *texts, strict=True):
            is_own = clean(target) == own[row] and source == clean_source(sources[row])
            if not is_own and len(found[row]) < matches:
                found[row].setdefault(clean(target), " ".join(target.split()))
    return [separator.join([x, *texts.values()]) for x, texts in zip(sources, found, strict=True)]
