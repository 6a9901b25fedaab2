"""Cutting a run of text without spaces into words, for each language."""

import io
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any

import regex
import sentencepiece

from ebmt_torch.text.language_codes import is_chinese, is_unspaced

Segmenter = Callable[[str], Sequence[str]]

CONTINUATION = "##"  # marks a subword that continues the piece before it
_WORD_OR_SYMBOL = regex.compile(r"[\p{L}\p{M}\p{N}]+|\X")
_WHOLE_WORD = regex.compile(
    r"(?:(?<=\w)')?[\p{L}\p{M}\p{N}]+(?:[-\u200c\u200d][\p{L}\p{M}\p{N}]+)*|\.\.\.|\X"
)
_HEBREW_ACRONYM = regex.compile(r"([א-ת]+[\"״](?:[א-ת]|[א-ת](?:ים|ית|ות|י))(?![א-ת]))")
# Those that sacremoses has rules for, but for the Indic ones, whose vowel signs it cuts off.
_MOSES_LANGUAGES = "ca cs de el en es et fi fr ga hu is it lt lv nl pl pt ro ru sk sl sv"
_CHARACTER = regex.compile(r"[\p{Latin}0-9]+|\X")
_SUDACHI_LIMIT = 4000  # characters; Sudachi refuses input over 49,149 bytes
_of_thread = threading.local()


@cache
def _moses(language: str) -> Any:
    from sacremoses import MosesTokenizer  # slow to import

    return MosesTokenizer(language)


@lru_cache(maxsize=1 << 17)
def moses(run: str, language: str = "en") -> Sequence[str]:
    if run.isalpha():
        return (run,)
    words: list[str] = _moses(language).tokenize(run, escape=False)
    return words if "".join(words) == run else words_and_symbols(run)


def whole_words(run: str) -> Sequence[str]:
    """For a language with spaces and no rules of its own. An apostrophe starts a suffix."""
    return list(_WHOLE_WORD.findall(run))


def corpus_words(letters: str, separator: str) -> Segmenter:
    """For a corpus in which these symbols are letters, and in which a mark may end each word.

    >>> corpus_words("+'", "")("'+pa,")
    ["'+pa", ',']
    """
    own = regex.escape(letters.replace(separator, "") if separator else letters, special_only=False)
    letter = rf"[\p{{L}}\p{{M}}\p{{N}}{own}]"
    ending = f"{regex.escape(separator)}*" if separator else ""
    word = regex.compile(
        rf"(?:(?:(?<=\w)')?{letter}+(?:[-\u200c\u200d]{letter}+)*|\.\.\.|\X){ending}"
    )
    return word.findall


def words_with_acronyms(run: str) -> Sequence[str]:
    """Hebrew writes a quotation mark inside an acronym, before its last letter."""
    parts = _HEBREW_ACRONYM.split(run)
    return [x for at, part in enumerate(parts) for x in ([part] if at % 2 else whole_words(part))]


def chinese(run: str) -> Sequence[str]:
    import rjieba

    # Without the HMM, unknown compounds fall into characters, which a small corpus has seen.
    return _rejoin_clusters(rjieba.cut(run, False), run)


@cache
def _sudachi_dictionary() -> Any:
    import sudachipy

    return sudachipy.Dictionary()


def sudachi() -> Any:
    """This thread's tokeniser. One that two threads call at once raises "Already borrowed"."""
    if not hasattr(_of_thread, "sudachi"):
        _of_thread.sudachi = _sudachi_dictionary().create("A")
    return _of_thread.sudachi


def japanese(run: str) -> Sequence[str]:
    parts = (run[at : at + _SUDACHI_LIMIT] for at in range(0, len(run), _SUDACHI_LIMIT))
    words = [morpheme.surface() for part in parts for morpheme in sudachi().tokenize(part)]
    return _rejoin_clusters([word for word in words if word], run)


def characters(run: str) -> Sequence[str]:
    return list(_CHARACTER.findall(run))


def words_and_symbols(run: str) -> Sequence[str]:
    return list(_WORD_OR_SYMBOL.findall(run))


_FRAGILE = regex.compile(r"[\p{M}\u200d\p{So}\p{Sk}\u00c0-\u024f]")


def _rejoin_clusters(words: list[str], run: str) -> list[str]:
    """Undo cuts inside an emoji sequence or an accented Latin word."""
    if not _FRAGILE.search(run):
        return words
    allowed = {match.start() for match in _CHARACTER.finditer(run)}
    joined: list[str] = []
    offset = 0
    for word in words:
        joined.append(word if offset in allowed else joined.pop() + word)
        offset += len(word)
    return joined


def train_subwords(counts: Mapping[str, int], size: int) -> bytes:
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=(f"{word}\t{count}" for word, count in counts.items()),
        input_format="tsv",
        model_writer=model,
        model_type="bpe",
        vocab_size=size,
        hard_vocab_limit=False,
        character_coverage=1.0,
        add_dummy_prefix=False,
        normalization_rule_name="identity",  # the default NFKC cannot be undone
        minloglevel=2,
    )
    return model.getvalue()


class Subwords:
    """SentencePiece within words. A capitalised word it never saw is a name, and stays whole."""

    def __init__(self, model: bytes, seen: Iterable[str], words: Segmenter) -> None:
        self.processor = sentencepiece.SentencePieceProcessor(model_proto=model)
        self.seen = set(seen)
        self._words = words

    def __call__(self, run: str) -> Sequence[str]:
        return [piece for word in self._words(run) for piece in self._pieces(word)]

    def _pieces(self, word: str) -> list[str]:
        folded = word.lower()
        is_name = folded != word and folded not in self.seen
        pieces = self.processor.encode(folded, out_type=str)
        if is_name or not word[0].isalnum() or sum(map(len, pieces)) != len(word):
            return [word]
        result = []
        start = 0
        for piece in pieces:
            result.append((CONTINUATION if start else "") + word[start : start + len(piece)])
            start += len(piece)
        return result


def join_subwords(text: str) -> str:
    """Undo SentencePiece or BPE, if the text shows either."""
    if "▁" in text:
        return text.replace(" ", "").replace("▁", " ").strip()
    return regex.sub(r"(?<=[^@\s])@@ ", "", text)


SEGMENTERS: dict[str, Segmenter] = {
    "moses": moses,
    "words": whole_words,
    "jieba": chinese,
    "sudachi": japanese,
    "characters": characters,
}


def default_tokenizer(code: str) -> str:
    if is_chinese(code):
        return "jieba"
    if is_unspaced(code):
        return "sudachi" if code == "ja" else "sentencepiece"
    return "moses" if code in _MOSES_LANGUAGES.split() else "words"
