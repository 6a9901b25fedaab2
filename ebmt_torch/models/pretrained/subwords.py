"""A neural model's subwords, and how they lie over our words."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import Any

import torch
from sentencepiece import SentencePieceProcessor
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.text.language import Language
from ebmt_torch.text.segmenters import CONTINUATION
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import SPECIALS

Pieces = tuple[list[int], list[str]]  # ids, and the text of each; a special token has none
_WORD_STARTS = "▁", "Ġ"  # of SentencePiece, and of byte-level BPE
_MORE_BYTES = "\x1f"  # the rest of the character before; a space, so that it has no text


def _bare(piece: str) -> str:
    """Without the marks by which tokenisers show where words begin."""
    return "".join((piece.removeprefix(CONTINUATION) or piece).replace("▁", "").split()).lower()


class Tokenizer:
    """One face for a SentencePiece processor and a Hugging Face tokeniser."""

    def __init__(self, tokenizer: Any) -> None:
        self._inner = tokenizer
        self._is_sentencepiece = isinstance(tokenizer, SentencePieceProcessor)
        if not self._is_sentencepiece and not hasattr(tokenizer, "convert_ids_to_tokens"):
            raise EbmtError("pass a SentencePieceProcessor or a Hugging Face tokenizer")
        pad = tokenizer.pad_id() if self._is_sentencepiece else tokenizer.pad_token_id
        self.pad: int = max(pad or 0, 0)

    @property
    def target_size(self) -> int:
        """Marian may have a vocabulary for each side."""
        inner = self._inner
        return len(inner.target_encoder if getattr(inner, "separate_vocabs", False) else inner)

    def cut(self, text: str, is_target: bool, is_bare: bool = False) -> Pieces:
        """What is bare has no special tokens."""
        inner = self._inner
        if self._is_sentencepiece:
            end = [inner.eos_id()] * (inner.eos_id() >= 0)
            return inner.encode(text) + end, inner.encode(text, out_type=str) + [""] * len(end)
        if is_target and getattr(inner, "tgt_lang", "") is None and hasattr(inner, "get_lang_id"):
            raise EbmtError("this tokenizer must know the target language; set its tgt_lang")
        side = {"text_target" if is_target else "text": text, "add_special_tokens": not is_bare}
        if inner.is_fast:
            found = inner(**side, return_offsets_mapping=True)
            texts = []
            done = 0
            for start, end in found["offset_mapping"]:
                texts.append(text[max(start, done) : end] or _MORE_BYTES * (start < end))
                done = max(done, end)
            return found["input_ids"], texts
        found = inner(**side, return_special_tokens_mask=True)
        ids = found["input_ids"]
        special = found["special_tokens_mask"]
        # Marian may have a vocabulary for each side, and then only spells the target's ids.
        plain = [number for number, is_special in zip(ids, special, strict=True) if not is_special]
        names = iter(inner.convert_ids_to_tokens(plain) if is_target else inner.tokenize(text))
        return ids, ["" if is_special else next(names, "") for is_special in special]

    def labels(self, texts: Sequence[str]) -> list[list[int]]:
        """The ids that `cut` gives for each target."""
        if self._is_sentencepiece or not texts:
            return [self.cut(text, is_target=True)[0] for text in texts]
        return list(self._inner(text_target=list(texts))["input_ids"])

    def text(self, ids: Sequence[int]) -> str:
        return str(self._inner.decode([x for x in ids if x < self.target_size]))

    def words(self, language: Language) -> list[int]:
        """For each target subword, the id of the whole word that it spells, or 0.

        Where words have spaces between them, a subword that continues another spells none.
        """
        inner = self._inner
        known = language.vocabulary.ids
        numbers = range(self.target_size)
        if self._is_sentencepiece:
            names = texts = [inner.id_to_piece(number) for number in numbers]
        else:
            names = [x or "" for x in inner.convert_ids_to_tokens(list(numbers))]
            texts = inner.batch_decode([[number] for number in numbers])
        marks_starts = any(name.startswith(_WORD_STARTS) for name in names)
        starts = [
            name.startswith(_WORD_STARTS) if marks_starts else not name.startswith(CONTINUATION)
            for name in names
        ]
        ids = [
            known.get(language.clean(_bare(text)), 0) * (is_start or language.orthography.wide)
            for text, is_start in zip(texts, starts, strict=True)
        ]
        return [number if number >= len(SPECIALS) else 0 for number in ids]


def _shared_characters(pieces: Sequence[str], words: Sequence[str]) -> list[tuple[int, int]]:
    """The piece and the word of each character. The two sides may be normalised differently."""
    (first, of_first), (second, of_second) = (
        ("".join(parts), [at for at, part in enumerate(parts) for _ in part])
        for parts in (list(map(_bare, side)) for side in (pieces, words))
    )
    if first == second:
        return list(zip(of_first, of_second, strict=True))
    return [
        (of_first[at], of_second[c + (at - a) * (d - c) // (b - a)])
        for _, a, b, c, d in SequenceMatcher(None, first, second, autojunk=False).get_opcodes()
        if c < d
        for at in range(a, b)
    ]


def overlaps(pieces: Sequence[str], words: Sequence[str]) -> list[tuple[int, int]]:
    cells = _shared_characters(pieces, words)
    last_word = dict(cells)
    for at, piece in enumerate(pieces):
        if piece == _MORE_BYTES and at - 1 in last_word:
            last_word[at] = last_word[at - 1]
            cells.append((at, last_word[at]))
    return cells


def projection(pieces: Sequence[Pieces], sentences: Sequence[Sentence], like: Tensor) -> Tensor:
    """[B, subwords, words]: the share of each subword's characters that lie in each word."""
    cells = [
        (row, *cell)
        for row, ((_, texts), sentence) in enumerate(zip(pieces, sentences, strict=True))
        for cell in overlaps(texts, sentence.surfaces)
    ]
    shape = max(1, *(len(ids) for ids, _ in pieces)), max(1, *map(len, sentences))
    index = torch.tensor(cells, dtype=torch.long, device=like.device).view(-1, 3)
    counts = like.new_zeros(len(pieces), *shape)
    counts.index_put_(tuple(index.T), like.new_ones(()), accumulate=True)
    return counts / counts.sum(2, keepdim=True).clamp(min=1)
