"""The collocation model on its own: text in, collocations out.

The model aligns a sentence with itself, so that each word may link to another, its *head*. In "she
drinks strong tea", "strong" might choose "tea". Words that are often linked are collocates. Their
strength r, from 0 to 1, is the mean share of the two words' links that join them to each other.

A `Language` is a tokeniser with its vocabulary. Word ids come as a `Ragged`, a flat tensor of
`values` that is cut into a row for each sentence. Its `rank` is each value's position in its row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import nn

from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.models.collocations.mwa import CELLS_PER_BATCH, CollocationConfig
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import Ragged, buckets
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import Language
from ebmt_torch.text.lines import require_lines


@dataclass
class CollocationFinderConfig(CollocationConfig):
    """The keys of `model=collocations`."""

    name: str = "collocations"


@dataclass(frozen=True)
class Collocate:
    """A word that goes with another, with their r and the number of their links."""

    word: str
    strength: float
    links: int


class _Link(NamedTuple):
    """A word and its head in the alignment of one sentence. Positions leave out punctuation."""

    sentence: int
    word: int
    head: int
    strength: float


def list_collocates(
    model: CollocationModel, language: Language, word: str, top: int, rare_penalty: float
) -> list[Collocate]:
    """Gives a word's `top` strongest collocates. `rare_penalty` holds back those with few links."""
    require_at_least(1, top=top)
    ids = language.vocabulary.ids
    word_id = ids.get(word)
    if word_id is None:
        word_id = ids.get(language.clean(word).lower())
    if word_id is None:
        raise EbmtError(f"{word!r} is not a word of the {language.config.code} training text")
    rows = model.rows_of(model.offsets.new_tensor([word_id])).values  # the pairs that have it
    merit = model.merit(rare_penalty)[rows]
    rows = rows[merit.argsort(descending=True, stable=True)[:top]]

    _, partners = unpack(model.pairs.keys[rows])  # a key packs the ids of the pair's two words
    strengths = model.log_strength[rows].exp().tolist()
    link_counts = model.counts[rows].tolist()
    return [
        Collocate(language.vocabulary.words[partner], strength, round(links))
        for partner, strength, links in zip(partners.tolist(), strengths, link_counts, strict=True)
    ]


class CollocationFinder(nn.Module):
    """A collocation model of the source language, with its tokeniser."""

    def __init__(self, config: CollocationFinderConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.text = text
        self.source_language = Language(text.source)
        self.source_collocations = CollocationModel(config)

    @torch.no_grad()
    def predict(self, lines: Sequence[str]) -> list[str]:
        """Gives the collocations in each line's best alignment: `word word r`, tab-separated."""
        require_lines(lines)
        language = self.source_language
        sentences = []
        line_of_sentence = []
        for row, line in enumerate(lines):
            for sentence in language.tokenize(line).split(self.text.max_length):
                sentences.append(sentence)
                line_of_sentence.append(row)
        ids = language.encode(sentences)
        # For each sentence, where its words stand among its tokens, which include punctuation.
        places = ids.with_values(ids.rank).filter(language.is_word[ids.values]).tolist()
        ids = language.without_punctuation(ids)

        # Two words that are each other's head get the same key, and so are listed once.
        by_line: list[dict[tuple[int, int, int], str]] = [{} for _ in lines]
        for link in self._links(ids):
            place = places[link.sentence]
            first, second = sorted([place[link.word], place[link.head]])
            tokens = sentences[link.sentence].surfaces
            collocation = f"{tokens[first]} {tokens[second]} {link.strength:.4f}"
            row = line_of_sentence[link.sentence]
            by_line[row][link.sentence, first, second] = collocation

        results = []
        for collocations in by_line:
            results.append("\t".join(collocations[key] for key in sorted(collocations)))
        return results

    def _links(self, ids: Ragged) -> Iterator[_Link]:
        """Yields the links of each sentence's best alignment, but for those of no strength."""
        model = self.source_collocations
        for rows in buckets(ids.lengths, CELLS_PER_BATCH * gpu_batch_factor(ids.values.device)):
            words = ids[rows].padded()  # [B, T]
            heads = model.aligner(words, ids.lengths[rows])[1]  # [B, T]; negative without a head
            head_words = words.gather(1, heads.clamp(min=0))
            strengths = model.strength(words, head_words) * (heads >= 0)
            row, position = strengths.nonzero().T
            for sentence, word, head, strength in zip(
                rows[row].tolist(),
                position.tolist(),
                heads[row, position].tolist(),
                strengths[row, position].tolist(),
                strict=True,
            ):
                yield _Link(sentence, word, head, strength)
