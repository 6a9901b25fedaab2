"""The collocation model on its own: text in, collocations out."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import nn

from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.models.collocations.mwa import CELLS_PER_BATCH, CollocationConfig
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import buckets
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


def list_collocates(
    model: CollocationModel, language: Language, word: str, top: int, rare_penalty: float
) -> list[Collocate]:
    """Ranked by the model's `merit`."""
    require_at_least(1, top=top)
    ids = language.vocabulary.ids
    number = ids.get(word, ids.get(language.clean(word).lower()))
    if number is None:
        raise EbmtError(f"{word!r} is not a word of the {language.config.code} training text")
    rows = model.rows_of(model.offsets.new_tensor([number])).values
    merit = model.merit(rare_penalty)[rows]
    rows = rows[merit.argsort(descending=True, stable=True)[:top]]
    columns = unpack(model.pairs.keys[rows])[1], model.log_strength[rows].exp(), model.counts[rows]
    return [
        Collocate(language.vocabulary.words[other], strength, round(links))
        for other, strength, links in zip(*(column.tolist() for column in columns), strict=True)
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
        """For each line, the collocations in its best alignment: `word word r`, tab-separated."""
        require_lines(lines)
        language = self.source_language
        model = self.source_collocations
        pieces = [
            (row, piece)
            for row, line in enumerate(lines)
            for piece in language.tokenize(line).split(self.text.max_length)
        ]
        ids = language.encode([piece for _, piece in pieces])
        places = ids.with_values(ids.rank).filter(language.is_word[ids.values]).tolist()
        ids = language.without_punctuation(ids)
        found: list[dict[tuple[int, int, int], str]] = [{} for _ in lines]
        for rows in buckets(ids.lengths, CELLS_PER_BATCH * growth(ids.values.device)):
            words = ids[rows].padded()
            heads = model.aligner(words, ids.lengths[rows])[1]
            strengths = model.strength(words, words.gather(1, heads.clamp(min=0))) * (heads >= 0)
            cells = strengths.nonzero()
            columns = rows[cells[:, 0]], cells[:, 1], heads[*cells.T], strengths[*cells.T]
            for number, word, head, strength in zip(*(c.tolist() for c in columns), strict=True):
                row, piece = pieces[number]
                i, j = sorted((places[number][word], places[number][head]))
                found[row][number, i, j] = f"{piece.surfaces[i]} {piece.surfaces[j]} {strength:.4f}"
        return ["\t".join(pairs[key] for key in sorted(pairs)) for pairs in found]
