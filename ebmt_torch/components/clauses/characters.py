"""The shipped clause tagger: a BiLSTM-CRF over characters (Huang, Xu and Yu, 2015).

It reads characters, as a segmenter often cuts across a clause's edges: 他说/的话 for 他说的/话.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout

from ebmt_torch.components.clauses.character_tags import (
    FIRST,
    TAG_COUNT,
    clause_crf,
    constrained,
    folded,
)
from ebmt_torch.components.clauses.marks import DE
from ebmt_torch.components.clauses.spans import spans_of_paths
from ebmt_torch.models.tagging.reader import read_both_ways
from ebmt_torch.ops.fitting import refill
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.ragged import Ragged, buckets, expand, length_mask, take
from ebmt_torch.ops.tables import KeyIndex, Resizable
from ebmt_torch.text.jieba_tags import tagged_words
from ebmt_torch.text.keys import feature_keys

_CHARACTER_WIDTH = 96
_WORD_WIDTH = 48
_ROLE_WIDTH = 16
_LSTM_WIDTH = 128  # of each direction
STATE_WIDTH = 2 * _LSTM_WIDTH
_PATHS = 10  # a span's probability is summed over this many best paths
_CHARACTERS_PER_BATCH = 1 << 12
# A sentence, or of a very long one as much as reaches a comma, or else just 200 characters.
_PIECE = re.compile(r"[^。!?]{0,200}(?:[。!?]|$)|.{100,200}[,;]|.{200}", re.DOTALL)


@dataclass(frozen=True)
class Keys:
    """For each character of some texts, three 64-bit names."""

    character: Ragged
    word: Ragged  # the one that jieba puts it in
    role: Ragged  # that word's part of speech, and whether the character starts or ends it

    @staticmethod
    def of(texts: Sequence[str], device: torch.device) -> "Keys":
        tagged = [pair for text in texts for pair in tagged_words(text)]
        words = [word for word, _ in tagged]
        tags = [tag for _, tag in tagged]
        word_keys, tag_keys = feature_keys([words, tags], device).values.view(2, -1)
        word_lengths = word_keys.new_tensor(list(map(len, words)))
        word, place = expand(word_lengths)  # of each character
        is_last = place == take(word_lengths, word) - 1
        roles = take(tag_keys, word) ^ (2 * (place == 0) + is_last)
        codes = Ragged.from_lists([list(map(ord, text)) for text in texts], device)
        return Keys(codes, codes.with_values(take(word_keys, word)), codes.with_values(roles))

    def __getitem__(self, rows: Tensor) -> "Keys":
        return Keys(self.character[rows], self.word[rows], self.role[rows])


class KeyedEmbedding(Resizable):
    """A vector for each key that it was given, and one for all others."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.index = KeyIndex()
        self.weight = nn.Parameter(torch.zeros(1, width))

    def allocate(self, keys: Tensor) -> None:
        self.index.store(keys)
        shape = len(self.index) + 1, self.weight.shape[1]
        refill(self.weight, self.weight.new_empty(shape).normal_(0, 0.3))

    def forward(self, keys: Ragged, forgotten_share: float = 0.0) -> Tensor:
        """[B, T, width]. In training, some keys count as unknown, so that its vector is learned."""
        rows = self.index.find(keys.values) + 1
        if forgotten_share:
            rows = rows * (torch.rand(len(rows), device=rows.device) >= forgotten_share)
        return nn.functional.embedding(keys.with_values(rows).padded(), self.weight)


def pieces(text: str) -> Iterator[tuple[int, str]]:
    """The start and the text of each sentence that could have a clause."""
    for match in _PIECE.finditer(folded(text)):
        if DE in match[0]:
            yield match.start(), match[0]


class CharacterTagger(nn.Module):
    """Finds relative clauses in simplified Chinese without spaces."""

    def __init__(self) -> None:
        super().__init__()
        self.characters = KeyedEmbedding(_CHARACTER_WIDTH)
        self.words = KeyedEmbedding(_WORD_WIDTH)
        self.roles = KeyedEmbedding(_ROLE_WIDTH)
        input_width = _CHARACTER_WIDTH + _WORD_WIDTH + _ROLE_WIDTH
        widths = input_width, input_width, STATE_WIDTH, STATE_WIDTH
        self.lstms = nn.ModuleList(nn.LSTM(x, _LSTM_WIDTH, batch_first=True) for x in widths)
        self.output = nn.Linear(STATE_WIDTH, TAG_COUNT)
        self.crf = clause_crf()

    def states(self, keys: Keys, noise: float = 0.0) -> Tensor:
        """[B, T, STATE_WIDTH]. `noise` is the rate of dropout, on words and on vectors."""
        vectors = [self.characters(keys.character), self.words(keys.word, noise)]
        table = torch.cat([*vectors, self.roles(keys.role)], 2)
        add_noise = partial(dropout, p=noise, training=noise > 0)
        return read_both_ways(self.lstms, table, keys.character.lengths, add_noise)

    def emissions(self, states: Tensor, texts: Sequence[str]) -> Tensor:
        return constrained(self.output(states), texts)

    def forward(self, texts: Sequence[str]) -> tuple[Tensor, Tensor]:
        """Candidate spans [N, 3] as text, start and end, and their probabilities [N]."""
        like = self.output.weight
        places = []  # each piece's text and start
        piece_texts = []
        for number, text in enumerate(texts):
            for start, piece in pieces(text):
                places.append((number, start, start))
                piece_texts.append(piece)
        shifts = torch.tensor(places, dtype=torch.long, device=like.device).view(-1, 3)
        all_spans = [shifts[:0]]
        all_probs = [like.new_zeros(0)]
        lengths = shifts.new_tensor(list(map(len, piece_texts)))
        for rows in buckets(lengths, _CHARACTERS_PER_BATCH * growth(like.device), 1):
            spans, probs = self._spans([piece_texts[row] for row in rows.tolist()])
            shift = take(shifts, take(rows, spans[:, 0]))
            spans[:, 0] = 0
            all_spans.append(spans + shift)
            all_probs.append(probs)
        return torch.cat(all_spans), torch.cat(all_probs)

    def _spans(self, texts: Sequence[str]) -> tuple[Tensor, Tensor]:
        keys = Keys.of(texts, self.output.weight.device)
        emissions = self.emissions(self.states(keys), texts)
        mask = length_mask(keys.character.lengths, emissions.shape[1])
        paths, scores = self.crf.kbest(emissions, _PATHS, mask)
        return spans_of_paths(paths == FIRST, paths > FIRST, scores)
