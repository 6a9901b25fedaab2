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
    """A word as the tagger learned to read it."""
    bare = readable(word).removeprefix(CONTINUATION)
    return convert_script(normalize(bare), "simplified").replace(" ", "")


def spans_in_words(
    tagger: CharacterTagger, sentences: Sequence[Sequence[str]]
) -> tuple[Tensor, Tensor]:
    """Spans [N, 3] as sentence, start and end, each grown to whole words, and their chances [N]."""
    forms = [list(map(_characters, words)) for words in sentences]
    spans, probs = tagger(["".join(words) for words in forms])
    lengths = Ragged.from_lists([list(map(len, words)) for words in forms], spans.device)
    word_of_character, _ = expand(lengths.values)  # both are numbered through all the sentences
    characters_before = offsets_of(lengths.values)  # each word
    sentence, start, end = spans.T
    first_word = take(lengths.offsets, sentence)
    shift = take(characters_before, first_word)
    start_word = take(word_of_character, shift + start) - first_word
    last_word = take(word_of_character, shift + end - 1) - first_word
    return merged(torch.stack([sentence, start_word, last_word + 1], 1), probs)
