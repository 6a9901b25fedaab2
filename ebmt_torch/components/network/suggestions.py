"""What the memory suggests for a source, in subwords: its words' and its examples' translations."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.models.features.batches import MATCHING, STALE
from ebmt_torch.models.pretrained.subwords import Tokenizer, projection
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.text.literals import KINDS

_SUGGESTED = 8  # subwords for each source word
_LEAST_MATCH = 0.5  # a farther example costs time, and teaches a network to ignore them
_SPARE = 2  # further examples to retrieve, as a training pair's own are left out

MarkedPieces = tuple[list[int], list[int]]  # subwords, and the mark of each


class SubwordLexicon:
    """p(target subword | source word). A word's probability is shared by its subwords."""

    def __init__(self, tokenizer: Tokenizer) -> None:
        self._tokenizer, self._spellings = tokenizer, dict[int, list[int]]()

    def _spelling(self, foundation: Foundation, word: int) -> list[int]:
        if word not in self._spellings:
            language = foundation.target_language
            text = language.vocabulary.words[word]
            pieces = self._tokenizer.cut(language.orthography.forms.get(text, text), True, True)
            ids = [x for x, piece in zip(*pieces, strict=True) if piece.strip("▁ ")]
            self._spellings[word] = [] if text in KINDS else ids  # a literal has no one spelling
        return self._spellings[word]

    def __call__(
        self, foundation: Foundation, words: Ragged, shares: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Ids and probabilities [B, S, K]. `shares` [B, S, words] lays subwords over `words`."""
        distinct, place = words.padded().unique(return_inverse=True)
        choices = foundation.lexicon.choices(distinct)
        probs = foundation.lexicon(take(distinct, choices.owner), choices.values)[:, 0].exp()
        totals = [defaultdict[int, float](float) for _ in range(len(distinct))]
        for row, word, prob in zip(
            *(x.tolist() for x in (choices.owner, choices.values, probs)), strict=True
        ):
            for subword in (spelling := self._spelling(foundation, word)):
                totals[row][subword] += prob / len(spelling)
        best = [(Counter(x).most_common() + [(0, 0)] * _SUGGESTED)[:_SUGGESTED] for x in totals]
        ids = distinct.new_tensor([[subword for subword, _ in row] for row in best])
        values = shares.new_tensor([[prob for _, prob in row] for row in best])
        weight, own_word = shares.max(2)  # a subword speaks for the word that has most of it
        rows = place.gather(1, own_word)
        is_word = (weight > 0)[:, :, None]
        return ids[rows] * is_word, values[rows] * is_word


def example_subwords(
    foundation: Foundation, tokenizer: Tokenizer, comparison: Comparison
) -> tuple[Ragged, Tensor]:
    """The examples' translations, and whether each subword is free of mismatched words."""
    memory = foundation.memory
    texts = memory.targets.texts(memory.rows_of(comparison.pairs.example))
    pieces = [tokenizer.cut(text, is_target=True) for text in texts]
    sentences = list(map(foundation.target_language.tokenize, texts))
    shares = projection(pieces, sentences, comparison.pairs.similarity)
    links, kept = comparison.target_links()
    stale = comparison.examples.target.with_values(kept < links).padded()
    width = min(stale.shape[1], shares.shape[2])
    touched = (shares[:, :, :width] * stale[:, None, :width]).sum(2) > 0
    ids = Ragged.from_lists([row for row, _ in pieces], foundation.device)
    return ids, ~touched[ids.owner, ids.rank]


@torch.no_grad()
def example_pieces(
    foundation: Foundation,
    tokenizer: Tokenizer,
    count: int,
    method: str,
    sources: Sequence[str],
    is_training: bool = False,
) -> list[list[MarkedPieces]]:
    """The translations of each source's nearest examples. In training, never its own."""
    found = [list[MarkedPieces]() for _ in sources]
    inputs, memory = foundation.encode_sources(sources), foundation.memory
    pairs = foundation.examples.find(
        inputs, count + _SPARE, method, _LEAST_MATCH, is_training=is_training
    )
    if not len(pairs):
        return found
    ids, is_sound = example_subwords(
        foundation, tokenizer, Comparison.of(inputs, pairs, foundation.examples)
    )
    marks = ids.with_values(torch.where(is_sound, MATCHING, STALE))
    stored = memory.sources.texts(memory.rows_of(pairs.example))
    columns = pairs.sentence.tolist(), stored, ids.tolist(), marks.tolist()
    for row, source, own_ids, own_marks in zip(*columns, strict=True):
        is_own = is_training and source == foundation.source_language.clean(sources[row])
        if not is_own and len(found[row]) < count:
            found[row].append((own_ids, own_marks))
    return found
