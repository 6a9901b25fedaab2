"""Segmenters: functions that cut a *run*, a stretch of text without spaces, into tokens.

Chinese has jieba, Japanese has Sudachi, and many European languages have Moses' rules. The others
are cut by regular expressions, or into subwords by SentencePiece. In those expressions, `\\X` is a
*cluster*: one character with its accents, or one whole emoji.
"""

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
_WORD_OR_SYMBOL = regex.compile(r"[\p{L}\p{M}\p{N}]+|\X")  # mp3, or any one cluster
# e-mail, the 'da of Ankara'da, three dots, or any one cluster
_WHOLE_WORD = regex.compile(
    r"(?:(?<=\w)')?[\p{L}\p{M}\p{N}]+(?:[-\u200c\u200d][\p{L}\p{M}\p{N}]+)*|\.\.\.|\X"
)
# An acronym such as צה"ל
_HEBREW_ACRONYM = regex.compile(r"([א-ת]+[\"״](?:[א-ת]|[א-ת](?:ים|ית|ות|י))(?![א-ת]))")
# Those that sacremoses has rules for, but for the Indic ones, whose vowel signs it cuts off.
_MOSES_LANGUAGES = "ca cs de el en es et fi fr ga hu is it lt lv nl pl pt ro ru sk sl sv"
_CHARACTER = regex.compile(r"[\p{Latin}0-9]+|\X")  # 漢, or a whole Latin word such as café
# An accent, a letter such as é, or a part of an emoji. jieba and Sudachi may cut wrongly at these.
_FRAGILE = regex.compile(r"[\p{M}\u200d\p{So}\p{Sk}\u00c0-\u024f]")
_BPE_JOINT = regex.compile(r"(?<=[^@\s])@@ ")  # the "@@ " of "se@@ es"
_SUDACHI_LIMIT = 4000  # characters; Sudachi refuses input over 49,149 bytes
_of_thread = threading.local()


@cache
def _moses(language: str) -> Any:
    from sacremoses import MosesTokenizer  # slow to import

    return MosesTokenizer(language)


@lru_cache(maxsize=1 << 17)
def moses(run: str, language: str = "en") -> Sequence[str]:
    """Cut by Moses' rules for this language, unless they would change a character."""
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
    ending = ""
    if separator:
        letters = letters.replace(separator, "")
        ending = f"{regex.escape(separator)}*"
    symbols = regex.escape(letters, special_only=False)
    letter = rf"[\p{{L}}\p{{M}}\p{{N}}{symbols}]"
    # As `_WHOLE_WORD`, but with those letters, and with the separators after it: p+xeiya or ཉ་
    word = regex.compile(
        rf"(?:(?:(?<=\w)')?{letter}+(?:[-\u200c\u200d]{letter}+)*|\.\.\.|\X){ending}"
    )
    return word.findall


def words_with_acronyms(run: str) -> Sequence[str]:
    """Like `whole_words`, but a Hebrew acronym keeps the quotation mark that it has inside."""
    words = []
    for number, part in enumerate(_HEBREW_ACRONYM.split(run)):
        is_acronym = number % 2 == 1  # `split` gives them between the other parts
        if is_acronym:
            words.append(part)
        else:
            words.extend(whole_words(part))
    return words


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
        _of_thread.sudachi = _sudachi_dictionary().create("A")  # the mode with the shortest words
    return _of_thread.sudachi


def japanese(run: str) -> Sequence[str]:
    words = []
    for start in range(0, len(run), _SUDACHI_LIMIT):
        morphemes = sudachi().tokenize(run[start : start + _SUDACHI_LIMIT])
        words += [morpheme.surface() for morpheme in morphemes]
    return _rejoin_clusters([word for word in words if word], run)


def characters(run: str) -> Sequence[str]:
    return list(_CHARACTER.findall(run))


def words_and_symbols(run: str) -> Sequence[str]:
    return list(_WORD_OR_SYMBOL.findall(run))


def _rejoin_clusters(words: list[str], run: str) -> list[str]:
    """Undo cuts inside an emoji sequence or an accented Latin word."""
    if not _FRAGILE.search(run):
        return words
    allowed_cuts = {match.start() for match in _CHARACTER.finditer(run)}
    joined: list[str] = []
    offset = 0
    for word in words:
        if offset in allowed_cuts:
            joined.append(word)
        else:
            joined[-1] += word
        offset += len(word)
    return joined


def train_subwords(counts: Mapping[str, int], size: int) -> bytes:
    """Train SentencePiece's BPE on the counts of words. Returns the model's file."""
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
        subwords = []
        for word in self._words(run):
            subwords += self._pieces(word)
        return subwords

    def _pieces(self, word: str) -> list[str]:
        """Cut a word where the model cuts its lower case, as "Teapot" into "Tea" and "##pot"."""
        folded = word.lower()
        is_name = folded != word and folded not in self.seen
        pieces = self.processor.encode(folded, out_type=str)
        covers_word = sum(map(len, pieces)) == len(word)
        if is_name or not word[0].isalnum() or not covers_word:
            return [word]
        subwords = []
        start = 0
        for piece in pieces:
            end = start + len(piece)
            prefix = CONTINUATION if start > 0 else ""
            subwords.append(prefix + word[start:end])
            start = end
        return subwords


def join_subwords(text: str) -> str:
    """Undo SentencePiece or BPE, if the text shows either."""
    if "▁" in text:
        return text.replace(" ", "").replace("▁", " ").strip()
    return _BPE_JOINT.sub("", text)


SEGMENTERS: dict[str, Segmenter] = {
    "moses": moses,
    "words": whole_words,
    "jieba": chinese,
    "sudachi": japanese,
    "characters": characters,
}


def default_tokenizer(code: str) -> str:
    """The name of the tokeniser that suits a language best."""
    if is_chinese(code):
        return "jieba"
    if is_unspaced(code):
        return "sudachi" if code == "ja" else "sentencepiece"
    return "moses" if code in _MOSES_LANGUAGES.split() else "words"
