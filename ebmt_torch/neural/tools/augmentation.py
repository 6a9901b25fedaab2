"""Fuzzy-match augmentation: each source, followed by the translations of its nearest examples."""

from collections.abc import Sequence

from ebmt_torch.errors import require_at_least, require_share
from ebmt_torch.neural.evidence.examples import LEAST_MATCH, OwnPairs, fetch_examples
from ebmt_torch.neural.tools.parts import example_search
from ebmt_torch.progress import track
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.lines import require_lines, require_pairs

_LINES_PER_STEP = 20_000  # so that the examples' texts never fill the memory


def augment(
    model: Translator,
    sources: Sequence[str],
    targets: Sequence[str] | None = None,
    matches: int = 1,
    threshold: float = LEAST_MATCH,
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
    foundation = model.foundation
    search = example_search(model, matches, method, threshold)
    augmented = []
    for start in track(range(0, len(sources), _LINES_PER_STEP), "Finding examples"):
        step = slice(start, start + _LINES_PER_STEP)
        with model.lock.reading(), model.engine.filling():
            own = None
            if targets is not None:
                own = OwnPairs(foundation, list(zip(sources[step], targets[step], strict=True)))
            found = fetch_examples(
                foundation, foundation.encode_sources(sources[step]), search, own
            )
        for source, places in zip(sources[step], found.of_each_input(), strict=True):
            translations = (" ".join(found.targets[at].split()) for at in places)
            augmented.append(separator.join([source, *translations]))
    return augmented
