"""A neural model's subwords, and how they lie over our words.

The two cut a text at different places. They are matched through their characters: a subword
overlaps a word if they share one.

"Our" words are those of this library's tokeniser: a `Sentence` has them as `surfaces`, and a
`Language` has their vocabulary. If those are "can" and "'t", and the subwords are "▁ca", "n'" and
"t", then the subword "n'" lies half in each word.
"""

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
_WORD_STARTS = ("▁", "Ġ")  # of SentencePiece, and of byte-level BPE
# The text of a subword that only has more bytes of the character before. It counts as white space,
# so it adds no character of its own.
_MORE_BYTES = "\x1f"


def _bare(subword: str) -> str:
    """Give the text in lower case, without spaces or the marks that show where words begin.

    >>> _bare("▁New"), _bare("##ing"), _bare("##")
    ('new', 'ing', '##')
    """
    if subword != CONTINUATION:
        subword = subword.removeprefix(CONTINUATION)
    without_marks = subword.replace("▁", "")
    return "".join(without_marks.split()).lower()


class Tokenizer:
    """One interface for a SentencePiece processor and a Hugging Face tokeniser."""

    def __init__(self, tokenizer: Any) -> None:
        self._inner = tokenizer
        self._is_sentencepiece = isinstance(tokenizer, SentencePieceProcessor)
        if not self._is_sentencepiece and not hasattr(tokenizer, "convert_ids_to_tokens"):
            raise EbmtError("pass a SentencePieceProcessor or a Hugging Face tokenizer")
        pad = tokenizer.pad_id() if self._is_sentencepiece else tokenizer.pad_token_id
        has_padding = pad is not None and pad >= 0
        self.pad: int = pad if has_padding else 0

    @property
    def target_size(self) -> int:
        """The number of subwords that the target side has."""
        inner = self._inner
        if getattr(inner, "separate_vocabs", False):  # Marian may have a vocabulary for each side
            return len(inner.target_encoder)
        return len(inner)

    def cut(self, text: str, is_target: bool, is_bare: bool = False) -> Pieces:
        """Give the ids of the text's subwords, and the text of each.

        With `is_bare`, a Hugging Face tokeniser adds no special tokens.
        """
        inner = self._inner
        if self._is_sentencepiece:
            return self._cut_by_sentencepiece(text)
        if is_target and getattr(inner, "tgt_lang", "") is None and hasattr(inner, "get_lang_id"):
            raise EbmtError("this tokenizer must know the target language; set its tgt_lang")
        side = "text_target" if is_target else "text"
        arguments = {side: text, "add_special_tokens": not is_bare}
        if inner.is_fast:
            encoded = inner(**arguments, return_offsets_mapping=True)
            return encoded["input_ids"], _texts_of_spans(text, encoded["offset_mapping"])

        encoded = inner(**arguments, return_special_tokens_mask=True)
        ids = encoded["input_ids"]
        special = encoded["special_tokens_mask"]
        # Marian may have a vocabulary for each side, and then only spells the target's ids.
        plain = [number for number, is_special in zip(ids, special, strict=True) if not is_special]
        names = iter(inner.convert_ids_to_tokens(plain) if is_target else inner.tokenize(text))
        return ids, ["" if is_special else next(names, "") for is_special in special]

    def _cut_by_sentencepiece(self, text: str) -> Pieces:
        inner = self._inner
        ids = inner.encode(text)
        texts = inner.encode(text, out_type=str)
        if inner.eos_id() < 0:  # it has no token for the end
            return ids, texts
        return [*ids, inner.eos_id()], [*texts, ""]

    def labels(self, texts: Sequence[str]) -> list[list[int]]:
        """The ids that `cut` gives for each target."""
        if self._is_sentencepiece or not texts:
            return [self.cut(text, is_target=True)[0] for text in texts]
        return list(self._inner(text_target=list(texts))["input_ids"])

    def text(self, ids: Sequence[int]) -> str:
        """Spell out target subwords. Ids that the tokeniser lacks are skipped."""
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
        # A tokeniser marks either the subwords that start a word, or those that continue one.
        if any(name.startswith(_WORD_STARTS) for name in names):
            starts = [name.startswith(_WORD_STARTS) for name in names]
        else:
            starts = [not name.startswith(CONTINUATION) for name in names]

        words = []
        for text, is_start in zip(texts, starts, strict=True):
            word = known.get(language.clean(_bare(text)), 0)
            may_be_word = is_start or language.orthography.wide  # a script without spaces
            words.append(word if may_be_word and word >= len(SPECIALS) else 0)
        return words


def _texts_of_spans(text: str, spans: Sequence[tuple[int, int]]) -> list[str]:
    """Give each subword the characters of its span that no earlier subword has."""
    texts = []
    done = 0
    for start, end in spans:
        new_text = text[max(start, done) : end]
        if not new_text and start < end:
            new_text = _MORE_BYTES
        texts.append(new_text)
        done = max(done, end)
    return texts


def _characters(parts: Sequence[str]) -> tuple[str, list[int]]:
    """Join the bare texts of subwords or words. Also gives the part that each character is from."""
    bare_parts = [_bare(part) for part in parts]
    owners = []
    for number, part in enumerate(bare_parts):
        owners += [number] * len(part)
    return "".join(bare_parts), owners


def _shared_characters(subwords: Sequence[str], words: Sequence[str]) -> list[tuple[int, int]]:
    """Give the subword and the word of each character. The sides may be normalised differently."""
    subword_text, subword_of = _characters(subwords)
    word_text, word_of = _characters(words)
    if subword_text == word_text:
        return list(zip(subword_of, word_of, strict=True))

    # Each stretch of the subwords' characters is spread evenly over the stretch that it matches.
    pairs = []
    matcher = SequenceMatcher(None, subword_text, word_text, autojunk=False)
    for _, start, end, word_start, word_end in matcher.get_opcodes():
        if word_start == word_end:
            continue  # the words lack these characters
        for character in range(start, end):
            offset = (character - start) * (word_end - word_start) // (end - start)
            pairs.append((subword_of[character], word_of[word_start + offset]))
    return pairs


def overlaps(pieces: Sequence[str], words: Sequence[str]) -> list[tuple[int, int]]:
    """List a (subword, word) pair for each character that the two share.

    >>> overlaps(["▁a", "bc"], ["ab", "c"])
    [(0, 0), (1, 0), (1, 1)]
    """
    pairs = _shared_characters(pieces, words)
    last_word = dict(pairs)  # by subword
    # A subword with only the rest of a character belongs where that character does.
    for subword, text in enumerate(pieces):
        if text == _MORE_BYTES and subword - 1 in last_word:
            last_word[subword] = last_word[subword - 1]
            pairs.append((subword, last_word[subword]))
    return pairs


def projection(pieces: Sequence[Pieces], sentences: Sequence[Sentence], like: Tensor) -> Tensor:
    """[B, subwords, words]: the share of each subword's characters that lie in each word."""
    cells = []
    for row, ((_, texts), sentence) in enumerate(zip(pieces, sentences, strict=True)):
        for subword, word in overlaps(texts, sentence.surfaces):
            cells.append((row, subword, word))
    most_subwords = max((len(ids) for ids, _ in pieces), default=0)
    most_words = max((len(sentence) for sentence in sentences), default=0)
    counts = like.new_zeros(len(pieces), max(most_subwords, 1), max(most_words, 1))
    index = torch.tensor(cells, dtype=torch.long, device=like.device).view(-1, 3)
    counts.index_put_(tuple(index.T), like.new_ones(()), accumulate=True)
    return counts / counts.sum(2, keepdim=True).clamp(min=1)
