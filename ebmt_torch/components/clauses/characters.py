"""The shipped clause tagger: a BiLSTM-CRF over characters (Huang, Xu and Yu, 2015).

It finds Chinese relative clauses, which are a body, 的 and a noun: 他说 的 话, "the words that he
said". It reads characters, as a segmenter often cuts across a clause's edges: 他说/的话 ("if he
says") for 他说的/话. *Shipped* means that its trained weights come with the package.

Each character is embedded together with its word and part of speech, as the segmenter jieba finds
them. The LSTMs score its tags, such as FIRST for the start of a clause. The CRF then gives the best
few rows of tags, or *paths*, and a span's probability is the share of those that make it a clause.

A *key* is an integer that stands for a string, and a `KeyIndex` maps keys to row numbers. A
`Ragged` is a flat tensor of `values` that is cut into rows, here one for each text. Shapes: B texts
of up to T characters.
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
    code_points,
    constrained,
    folded,
)
from ebmt_torch.components.clauses.marks import DE
from ebmt_torch.components.clauses.spans import Piece, spans_of_paths, spans_of_pieces
from ebmt_torch.models.tagging.reader import read_both_ways
from ebmt_torch.ops.fitting import refill
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.ragged import Ragged, expand, length_mask, take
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
# It matches a sentence. A very long one is cut at a comma, or else after 200 characters. In
# "我写的书。他看了" ("The book I wrote. He read it") it matches "我写的书。", and then "他看了".
_PIECE = re.compile(r"[^。!?]{0,200}(?:[。!?]|$)|.{100,200}[,;]|.{200}", re.DOTALL)


@dataclass(frozen=True)
class Keys:
    """What the tagger reads of each character of some texts, as three 64-bit keys."""

    character: Ragged
    word: Ragged  # the one that jieba puts it in
    role: Ragged  # that word's part of speech, and whether the character starts or ends it

    @staticmethod
    def of(texts: Sequence[str], device: torch.device) -> "Keys":
        words = []
        tags = []
        for text in texts:
            for word, tag in tagged_words(text):
                words.append(word)
                tags.append(tag)
        word_keys, tag_keys = feature_keys([words, tags], device).values.view(2, -1)
        word_lengths = word_keys.new_tensor([len(word) for word in words])

        # From here on, each vector has a value for each character.
        word_number, place_in_word = expand(word_lengths)
        is_first = place_in_word == 0
        is_last = place_in_word == take(word_lengths, word_number) - 1
        edge_bits = 2 * is_first + is_last
        codes = code_points(texts, device)
        return Keys(
            character=codes,
            word=codes.with_values(take(word_keys, word_number)),
            role=codes.with_values(take(tag_keys, word_number) ^ edge_bits),
        )

    def __getitem__(self, rows: Tensor) -> "Keys":
        return Keys(self.character[rows], self.word[rows], self.role[rows])


class KeyedEmbedding(Resizable):
    """A vector for each key that it was given, and one for all others."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.index = KeyIndex()
        self.weight = nn.Parameter(torch.zeros(1, width))

    def allocate(self, keys: Tensor) -> None:
        """Give each of these keys a new random vector."""
        self.index.store(keys)
        shape = (len(self.index) + 1, self.weight.shape[1])
        refill(self.weight, self.weight.new_empty(shape).normal_(0, 0.3))

    def forward(self, keys: Ragged, forgotten_share: float = 0.0) -> Tensor:
        """Give the vectors [B, T, width] of the keys.

        In training, a share of the keys count as unknown, so that the unknown's vector is learned.
        """
        rows = self.index.find(keys.values) + 1  # row 0 is for unknown keys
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
        # Two layers, each with one LSTM that reads forwards and one that reads backwards.
        input_widths = (input_width, input_width, STATE_WIDTH, STATE_WIDTH)
        self.lstms = nn.ModuleList(
            nn.LSTM(width, _LSTM_WIDTH, batch_first=True) for width in input_widths
        )
        self.output = nn.Linear(STATE_WIDTH, TAG_COUNT)
        self.crf = clause_crf()

    def states(self, keys: Keys, noise: float = 0.0) -> Tensor:
        """[B, T, STATE_WIDTH]. `noise` is the rate of dropout, on words and on vectors."""
        characters = self.characters(keys.character)
        words = self.words(keys.word, noise)
        vectors = torch.cat([characters, words, self.roles(keys.role)], 2)
        add_noise = partial(dropout, p=noise, training=noise > 0)
        return read_both_ways(self.lstms, vectors, keys.character.lengths, add_noise)

    def emissions(self, states: Tensor, texts: Sequence[str]) -> Tensor:
        """[B, T, TAG_COUNT]: the score of each tag for each character."""
        return constrained(self.output(states), texts)

    def forward(self, texts: Sequence[str]) -> tuple[Tensor, Tensor]:
        """Candidate spans [N, 3] as text, start and end, and their probabilities [N]."""
        all_pieces = []
        for number, text in enumerate(texts):
            for start, characters in pieces(text):
                all_pieces.append(Piece(number, start, characters))
        like = self.output.weight
        characters_per_batch = _CHARACTERS_PER_BATCH * gpu_batch_factor(like.device)
        return spans_of_pieces(all_pieces, self._spans, characters_per_batch, like)

    def _spans(self, texts: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The spans and probabilities of one batch of pieces."""
        keys = Keys.of(texts, self.output.weight.device)
        emissions = self.emissions(self.states(keys), texts)
        mask = length_mask(keys.character.lengths, emissions.shape[1])
        paths, scores = self.crf.kbest(emissions, _PATHS, mask)
        # Every tag that is numbered after FIRST lies inside a clause.
        return spans_of_paths(opens=paths == FIRST, continues=paths > FIRST, scores=scores)
