"""The near examples that stand in a network's input, in translating and in training alike."""

from collections.abc import Sequence

from ebmt_torch.components.foundation import MOST_ALIGNED, Foundation
from ebmt_torch.components.network.alphabet import Alphabet
from ebmt_torch.components.network.masking import MaskedSource
from ebmt_torch.text.sentence import Sentence

_LEAST_MATCH = 0.5  # for an encoder, as a far example costs time and teaches it to ignore them
_LEAST_TRUSTED_MATCH = 0.6  # in translating, as it also copies what a farther one says differently


def shown_examples(
    sentences: Sequence[Sentence],
    foundation: Foundation,
    alphabet: Alphabet,
    count: int,
    method: str,
    is_training: bool = False,
) -> list[list[tuple[str, str]]]:
    """For each sentence: up to `count` sources and translations, as the network spells them.

    In training, a stored sentence is never shown a translation of itself, which it would only copy.
    """
    shown: list[list[tuple[str, str]]] = [[] for _ in sentences]
    if not count:
        return shown
    language, memory = foundation.source_language, foundation.memory
    ids = language.encode([each[:MOST_ALIGNED] for each in sentences])
    for_encoder = _LEAST_MATCH if is_training else _LEAST_TRUSTED_MATCH
    least = 0 if alphabet.network.is_prompted else for_encoder
    pairs = foundation.examples.find(
        ids, count + is_training, method, least, exact=False, is_training=is_training
    )
    rows = memory.rows_of(pairs.example)
    texts = memory.sources.texts(rows), memory.targets.texts(rows)
    for row, source, target in zip(pairs.sentence.tolist(), *texts, strict=True):
        example = language.tokenize(source)
        is_own = is_training and example.surfaces == sentences[row].surfaces
        if not is_own and len(shown[row]) < count:
            spelling = MaskedSource(example, alphabet)
            answer = foundation.target_language.tokenize(target).text
            shown[row].append((spelling.text, spelling.encoded(answer)))
    return shown
