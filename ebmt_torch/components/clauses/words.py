"""The character tagger's clauses, for text that is already cut into words."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from ebmt_torch.components.clauses.characters import CharacterTagger
from ebmt_torch.components.clauses.marks import readable
from ebmt_torch.components.clauses.spans import merged
from ebmt_torch.ops.ragged import Ragged, expand, offsets_of, take
from ebmt_torch.text.normalize import convert_script, normalize
from ebmt_torch.text.segmenters import CONTINUATION


@lru_cache(maxsize=1 << 16)
def _characters(word: str) -> str:
    """The word as the tagger learned to read it: in simplified characters, without spaces."""
    bare = readable(word).removeprefix(CONTINUATION)
    return convert_script(normalize(bare), "simplified").replace(" ", "")


def spans_in_words(
    tagger: CharacterTagger, sentences: Sequence[Sequence[str]]
) -> tuple[Tensor, Tensor]:
    """Spans [N, 3] as sentence, start and end, each grown to whole words, and their chances [N]."""
    texts = []
    word_lengths = []
    for words in sentences:
        forms = [_characters(word) for word in words]
        texts.append("".join(forms))
        word_lengths.append([len(form) for form in forms])
    spans, probs = tagger(texts)

    lengths = Ragged.from_lists(word_lengths, spans.device)
    word_of_character, _ = expand(lengths.values)  # both are numbered through all the sentences
    characters_before = offsets_of(lengths.values)  # each word
    sentence, start, end = spans.T
    first_word = take(lengths.offsets, sentence)
    first_character = take(characters_before, first_word)
    start_word = take(word_of_character, first_character + start) - first_word
    last_word = take(word_of_character, first_character + end - 1) - first_word
    return merged(torch.stack([sentence, start_word, last_word + 1], 1), probs)
