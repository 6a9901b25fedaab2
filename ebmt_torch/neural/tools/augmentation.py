"""Fuzzy-match augmentation: each source, followed by the translations of its nearest examples.

An *example* is a sentence pair that a trained `Translator` has stored. Its *match* with a source is
their similarity, from 0 to 1, and one below `threshold` is left out. A network that is trained on
such lines learns to copy from the translation after the separator.
"""

from collections.abc import Sequence

from ebmt_torch.errors import require_at_least, require_share
from ebmt_torch.neural.evidence.examples import LEAST_MATCH, OwnPairs, fetch_examples
from ebmt_torch.neural.tools.parts import example_search
from ebmt_torch.progress import track
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.lines import require_lines, require_pairs

_LINES_PER_STEP = 20_000  # so that the examples' texts never fill the RAM


def augment(
    model: Translator,
    sources: Sequence[str],
    targets: Sequence[str] | None = None,
    matches: int = 1,
    threshold: float = LEAST_MATCH,
    separator: str = " @@@ ",
    method: str | None = None,
) -> list[str]:
    """Each source, followed by the translations of its best `matches` (Bulté and Tezcan, 2019).

    Give `targets` for a training set: no source is then followed by its own translation.
    `method` is `edit`, `collocations`, `bm25` or `coverage`, and by default the model's own.

    >>> import ebmt_torch
    >>> pairs = [("I have cats", "Ich habe Katzen"), ("We need milk", "Wir brauchen Milch")]
    >>> model = ebmt_torch.train(pairs, "word", src="en", tgt="de", settings={"cache": False})
    >>> augment(model, ["We need cats", "Hello"])
    ['We need cats @@@ Wir brauchen Milch', 'Hello']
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
        lines = sources[step]
        with model.lock.reading(), model.engine.sized_for_gpu():
            own_pairs = None
            if targets is not None:
                own_pairs = OwnPairs(foundation, list(zip(lines, targets[step], strict=True)))
            inputs = foundation.encode_sources(lines)
            examples = fetch_examples(foundation, inputs, search, own_pairs)
        for source, places in zip(lines, examples.of_each_input(), strict=True):
            parts = [source]
            for place in places:
                parts.append(" ".join(examples.targets[place].split()))  # on one line
            augmented.append(separator.join(parts))
    return augmented
