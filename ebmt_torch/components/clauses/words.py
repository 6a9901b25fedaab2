"""The character tagger's clauses, for text that is already cut into words.

The tagger finds Chinese relative clauses as spans of characters, but a translator counts in words.
So the words are joined and tagged, and each span grows to the edges of the words that it touches.
With the words 妈妈/写/的/书 ("mother", "write", "that", "book"), the characters 0:5 become the
words 0:4. Spans that become equal add up their probabilities.

`take(a, i)` is `a[i]`, `offsets_of([2, 1])` is [0, 2, 3], and the first result of `expand([2, 1])`
is [0, 0, 1].
"""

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
    characters_before = offsets_of(lengths.values)  # how many come before each word
    sentence, start, end = spans.T
    first_word = take(lengths.offsets, sentence)
    first_character = take(characters_before, first_word)
    start_word = take(word_of_character, first_character + start) - first_word
    last_word = take(word_of_character, first_character + end - 1) - first_word
    return merged(torch.stack([sentence, start_word, last_word + 1], 1), probs)
