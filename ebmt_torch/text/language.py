"""One side of a corpus: its tokeniser, vocabulary and detokeniser.

To tokenise a line, it is cleaned, its literals (numbers, URLs and the like) are set apart, and the
rest is split at spaces into *runs*, which a *segmenter* cuts into tokens. Each token has a
*surface*, as it was written, and a *word*, as the models see it: in lower case, or a literal's
kind. To detokenise, the case, spaces and marks are put back as the corpus writes them.

For the line "Wait 5 days!":

    runs        Wait                days!
    literal             5
    surfaces    Wait    5           days    !
    words       wait    <number>    days    !

A `Sentence` holds the surfaces, the words, and whether a space came before each. Word ids come as a
`Ragged`, a flat tensor of `values` that is cut into a row for each sentence. A translation comes as
`Token`s, each either a word's id or the position of a source token to copy.

`Conventions` are the oddities of one corpus, such as a + that serves as a letter. An `Edition` is a
version of the rules for tokens, so that an old checkpoint goes on tokenising as it was trained. In
shapes, V is the size of the vocabulary.
"""

import base64
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ebmt_torch.catalogues.messages.marks import without_marks
from ebmt_torch.errors import require_at_least, require_choice
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.tables import Resizable, empty_ids, json_tensor, tensor_json
from ebmt_torch.text.conventions import (
    APOSTROPHES,
    ZERO_WIDTH_SPACE,
    Conventions,
    is_written_without_spaces,
)
from ebmt_torch.text.editions import LATEST_EDITION, Edition, literal_pattern
from ebmt_torch.text.language_codes import primary, serves, subtags
from ebmt_torch.text.lines import evenly_spaced
from ebmt_torch.text.literals import MARKUP, literal_kind, split_literals
from ebmt_torch.text.normalize import (
    HAN,
    SCRIPTS,
    convert_script,
    normalize,
    with_single_spaces,
    with_wide_kana,
    without_breaking_hints,
)
from ebmt_torch.text.segmenters import (
    SEGMENTERS,
    Segmenter,
    Subwords,
    corpus_words,
    default_tokenizer,
    moses,
    train_subwords,
    words_and_symbols,
    words_with_acronyms,
)
from ebmt_torch.text.sentence import Sentence, Token
from ebmt_torch.text.vocabulary import Vocabulary
from ebmt_torch.text.writing.case import lower
from ebmt_torch.text.writing.elision import Elision
from ebmt_torch.text.writing.habits import number_symbols
from ebmt_torch.text.writing.orthography import Draft, Orthography, Usage
from ebmt_torch.text.writing.typography import Typography

TOKENIZERS = ("auto", *SEGMENTERS, "sentencepiece", "pretokenized")

_CONVENTION_LINES = 10_000  # enough to see how a corpus writes its words
_TYPOGRAPHY_LINES = 50_000  # enough to see the corpus's quotes and spaces
_SUBWORD_LINES = 200_000  # enough to learn subwords from

# By default there is one subword for so many characters of the corpus. With more subwords, a
# script with no spaces would get whole clauses as tokens.
_CHARACTERS_PER_SUBWORD = 20
_MOST_SUBWORDS = 16_000  # however large the corpus is
_SPECIAL_SUBWORDS = 3  # <unk>, <s> and </s>
_LONGEST_WORD = 1000  # characters; SentencePiece skips a longer one

_LONGEST_CACHED_RUN = 24  # characters; longer runs seldom recur
_MOST_CACHED_RUNS = 1 << 17

_MOSES_ESCAPES = ("&apos;", "&quot;", "&amp;", "&lt;", "&gt;", "&#91;", "&#93;", "&#124;")
# It comes before code in reStructuredText. As two tokens, it teaches a model to double colons.
_DOUBLE_COLON = "::"


def _stem(word: str) -> str:
    """A crude stem that suits any language: the first five letters, or two Han characters."""
    if not word.isalpha():
        return word
    length = 2 if HAN.match(word) else 5
    return word[:length]


@dataclass
class LanguageConfig:
    """One side's language, and how its text is cut into tokens."""

    code: str = "und"
    tokenizer: str = "auto"
    script: str = "simplified"
    subwords: int | None = None  # by default, as many as the corpus has the text for
    variety: str = ""  # the script or region of the code, as in `Latn` or `BR`
    edition: int = LATEST_EDITION  # of the rules for tokens; a checkpoint keeps its own

    def __post_init__(self) -> None:
        require_choice("tokenizer", self.tokenizer, TOKENIZERS)
        require_choice("script", self.script, SCRIPTS)
        if self.subwords is not None:
            require_at_least(1, subwords=self.subwords)
        given_code = self.code
        self.code = primary(given_code)
        if not self.variety:
            self.variety = subtags(given_code)
        if self.tokenizer == "auto":
            self.tokenizer = default_tokenizer(self.code)

    @property
    def full_code(self) -> str:
        """The code with its variety, as in `pt-BR`."""
        return f"{self.code}-{self.variety}".rstrip("-")

    @property
    def tag(self) -> str:
        """The code of what is written. It differs where Chinese is converted to another script."""
        if self.code != "zh" or self.script == "keep":
            return self.full_code
        converted = "zh-Hans" if self.script == "simplified" else "zh-Hant"
        return self.full_code if serves(converted, self.full_code) else converted


class _RunTokens(NamedTuple):
    """The tokens of one run of text without spaces."""

    surfaces: Sequence[str]
    words: list[str]


class Language(Resizable):
    """Turns one language's text into word ids, and word ids back into text.

    >>> sentence = Language(LanguageConfig("en")).tokenize("Wait 5 days!")
    >>> sentence.words
    ['wait', '<number>', 'days', '!']
    >>> sentence.surfaces
    ['Wait', '5', 'days', '!']
    """

    def __init__(self, config: LanguageConfig) -> None:
        super().__init__()
        self.config = config
        self.vocabulary = Vocabulary()
        self.orthography = Orthography()  # case and spaces
        self.typography = Typography()  # quotation marks, apostrophes and no-break spaces
        self.elision = Elision()  # "le" or "l'"
        self.is_word: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.bool))  # [V]: not punctuation
        self.stems: Tensor = empty_ids()  # [V]: the id of the first word with the same `_stem`
        self.conventions = Conventions()  # which symbols are letters, and the like
        self._edition = Edition.numbered(config.edition)
        self._rules_language = config.code if self._edition.has_rules_by_language else "en"
        self._segment = self._word_segmenter()
        decimal, group = number_symbols(config.tag)
        self.literals = literal_pattern(config.edition, decimal, group)
        self._subword_model = b""
        self._first_with_stem: dict[str, int] = {}
        self._cached_runs: dict[str, _RunTokens] = {}

    @property
    def is_raw(self) -> bool:
        """Whether its text comes as people write it, and not already cut into tokens."""
        return self.config.tokenizer != "pretokenized"

    # Learning from a corpus

    def _word_segmenter(self) -> Segmenter:
        """The function that cuts a run into whole words."""
        tokenizer = self.config.tokenizer
        conventions = self.conventions
        if conventions.is_tokenised:
            return str.split
        if conventions.letters or conventions.separator:
            return corpus_words(conventions.letters, conventions.separator)
        if tokenizer == "moses":
            return partial(moses, language=self._rules_language)
        if tokenizer == "words" and self._edition.keeps_acronyms:
            return words_with_acronyms
        return SEGMENTERS.get(tokenizer, words_and_symbols)

    def _set_segmenter(self, segment: Segmenter) -> None:
        self._segment = segment
        self._cached_runs = {}

    def _learned_conventions(self, sample: Sequence[str], is_target: bool) -> Conventions:
        """Learn the conventions, except any that would replace a better tokeniser.

        A tokeniser is better if the user has chosen it, or if it knows the language's words.
        """
        config = self.config
        learned = Conventions.learn(sample, is_target)
        if config.tokenizer != default_tokenizer(config.code):
            learned = replace(learned, is_tokenised=False, separator="")
        if config.tokenizer in ("jieba", "sudachi", "characters"):
            return replace(learned, letters="", separator="")
        if config.tokenizer == "moses" and set(learned.letters) <= set(APOSTROPHES):
            return replace(learned, letters="")  # its rules know l' and 't
        return learned

    def fit_tokenizer(self, lines: Sequence[str], is_target: bool = False) -> None:
        """Learn the corpus's conventions, and its subwords if they are used."""
        if not self.is_raw:
            return
        sample = evenly_spaced(lines, _CONVENTION_LINES)
        self.conventions = self._learned_conventions(sample, is_target)
        self._set_segmenter(self._word_segmenter())
        if self.conventions.is_tokenised or self.conventions.separator:
            return
        tokenizer = self.config.tokenizer
        is_unspaced = tokenizer == "words" and is_written_without_spaces(sample)
        if tokenizer == "sentencepiece" or is_unspaced:
            self._fit_subwords(lines)

    def _fit_subwords(self, lines: Sequence[str]) -> None:
        counts: Counter[str] = Counter()
        stride = len(lines) // _SUBWORD_LINES + 1
        for row in range(0, len(lines), stride):  # one by one, as the sample is large
            counts.update(self.tokenize(lines[row]).words)
        # SentencePiece crashes if it gets no word, and it skips very long ones.
        if all(len(word) > _LONGEST_WORD for word in counts):
            return
        characters = sum(len(word) * count for word, count in counts.items())
        default_size = min(characters // _CHARACTERS_PER_SUBWORD + 1, _MOST_SUBWORDS)
        alphabet = set("".join(counts))
        size = (self.config.subwords or default_size) + len(alphabet) + _SPECIAL_SUBWORDS
        self._subword_model = train_subwords(counts, size)
        self._set_segmenter(Subwords(self._subword_model, counts, self._word_segmenter()))

    def fit_writing(self, usage: Usage, lines: Sequence[str]) -> None:
        """Learn how to detokenise, from the corpus's lines and the counts of how it is written."""
        self.orthography = Orthography.learn(usage)
        self.elision = Elision.learn(usage.little_words, self.config.code)
        sample = evenly_spaced(lines, _TYPOGRAPHY_LINES)
        if self.orthography.wide:
            self.typography = Typography.learn_unspaced(sample)
        else:
            self.typography = Typography.learn(sample, self.config.code)

    def extend(self, sentences: Sequence[Sentence]) -> None:
        """Learn the new words of `sentences`. Known words keep their ids and their spelling."""
        learned = Orthography.learn(Usage(sentences), self.orthography.capitalises)
        for word, form in learned.forms.items():
            if word not in self.vocabulary.ids:
                self.orthography.forms[word] = form
        for sentence in sentences:
            self.vocabulary.learn(sentence.words)
        self._describe_new_words()

    def set_vocabulary(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self._first_with_stem = {}
        self.stems = self.stems[:0]
        self.is_word = self.is_word[:0]
        self._describe_new_words()

    def _describe_new_words(self) -> None:
        """Extend `stems` and `is_word` to the whole vocabulary."""
        words = self.vocabulary.words
        first_with_stem = self._first_with_stem
        described = len(self.stems)
        if described == len(words):
            return
        if not first_with_stem:  # it is not saved, so it is rebuilt after loading
            is_first = self.stems == positions(described, self.stems)
            for number in where_true(is_first).tolist():
                first_with_stem[_stem(words[number])] = number
        stems = []
        is_word = []
        for number, word in enumerate(words[described:], described):
            stems.append(first_with_stem.setdefault(_stem(word), number))
            is_word.append(any(map(str.isalnum, word)))
        self.stems = torch.cat([self.stems, self.stems.new_tensor(stems)])
        self.is_word = torch.cat([self.is_word, self.is_word.new_tensor(is_word)])

    # From text to ids

    def clean(self, text: str) -> str:
        """Give the characters and spaces of a text the one form that the models know."""
        if not self.is_raw:
            return with_single_spaces(text.replace("\t", " "))
        if self._edition.drops_breaking_hints:
            text = without_breaking_hints(text)
        if self._edition.widens_kana:
            text = with_wide_kana(text)
        if self.conventions.separator == ZERO_WIDTH_SPACE:  # `normalize` would make it a space
            runs = []
            for run in text.split():
                words = [normalize(word) for word in run.split(ZERO_WIDTH_SPACE)]
                runs.append(ZERO_WIDTH_SPACE.join(words))
            return " ".join(runs)
        text = normalize(text)
        if self.config.code == "zh":
            return convert_script(text, self.config.script)
        return text

    def tokenize(self, raw: str) -> Sentence:
        """Tokenise without the tags and emphasis around words, which translation puts back."""
        if self._edition.takes_out_marks and self.is_raw:
            raw, _ = without_marks(raw)
        return self.tokenize_all(raw)

    def tokenize_all(self, raw: str) -> Sentence:
        """Tokenise a text with all its tags and emphasis."""
        text = self.clean(raw)
        if not self.is_raw:
            return self._from_users_tokens(text)
        if self.conventions.is_tokenised:
            return self._from_tools_tokens(text)
        typed_markup = self._typed_markup(raw) if raw != text else {}
        words: list[str] = []
        surfaces: list[str] = []
        spaced: list[bool] = []
        after_space = False
        for piece, kind in split_literals(text, self.literals):
            if kind:
                words.append(kind)
                surfaces.append(typed_markup.get(piece, piece))
                spaced.append(after_space)
                after_space = False
                continue
            for run in piece.split(" "):
                if run:
                    run_surfaces, run_words = self._cached_runs.get(run) or self._cut(run)
                    words += run_words
                    surfaces += run_surfaces
                    spaced.append(after_space)
                    for _ in range(1, len(run_words)):
                        spaced.append(False)
                after_space = True
            after_space = piece.endswith(" ")
        return Sentence(words, surfaces, spaced)

    def _typed_markup(self, raw: str) -> dict[str, str]:
        """Map each cleaned tag, URL or the like to its typed form, which a translation copies."""
        typed = {}
        for piece, kind in split_literals(raw, self.literals):
            if kind in MARKUP and piece.isprintable():
                typed[self.clean(piece)] = piece
        return typed

    def _from_users_tokens(self, text: str) -> Sentence:
        """For `tokenizer=pretokenized`, which keeps even the case of the tokens."""
        tokens = text.split(" ") if text else []
        words = [literal_kind(token, self.literals) or token for token in tokens]
        return Sentence(words, tokens, [True] * len(tokens))

    def _from_tools_tokens(self, text: str) -> Sentence:
        """For a corpus that turned out to have been tokenised by another tool."""
        tokens = text.split()
        words = []
        for token in tokens:
            kind = None if token in _MOSES_ESCAPES else literal_kind(token, self.literals)
            words.append(kind or lower(token, self._rules_language))
        return Sentence(words, tokens, [True] * len(tokens))

    def _cut(self, run: str) -> _RunTokens:
        """Cut a run into tokens. Short runs recur, so their tokens are cached."""
        surfaces: Sequence[str]
        if self._edition.keeps_double_colon and run.endswith(_DOUBLE_COLON):
            start = run.removesuffix(_DOUBLE_COLON)
            surfaces = self._segment(start) if start else []
            surfaces = [*surfaces, _DOUBLE_COLON]
        else:
            surfaces = self._segment(run)
        words = [lower(surface, self._rules_language) for surface in surfaces]
        tokens = _RunTokens(surfaces, words)
        if len(run) <= _LONGEST_CACHED_RUN:
            if len(self._cached_runs) >= _MOST_CACHED_RUNS:
                self._cached_runs.clear()
            self._cached_runs[run] = tokens
        return tokens

    def encode(self, sentences: Sequence[Sentence]) -> Ragged:
        """The word ids, with a row for each sentence."""
        rows = [self.vocabulary.encode(sentence.words) for sentence in sentences]
        return Ragged.from_lists(rows, self.stems.device)

    def stemmed(self, ids: Ragged) -> Ragged:
        """Give words that begin alike one id, as a small corpus sees few of each form."""
        return ids.with_values(take(self.stems, ids.values))

    def without_punctuation(self, ids: Ragged) -> Ragged:
        return ids.filter(take(self.is_word, ids.values))

    # From ids to text

    def detokenize(self, tokens: Sequence[Token], source: Sentence) -> str:
        """Write a translation. Its copied tokens come from `source`."""
        source_words = source.words if self.is_raw else source.surfaces
        words = []
        copied_positions = set()
        for position, token in enumerate(tokens):
            if token.copy < 0:
                words.append(self.vocabulary.words[token.word])
            else:
                words.append(source_words[token.copy])
                copied_positions.add(position)
        if not self.is_raw:
            return " ".join(words)
        elision = Elision() if self.conventions.is_tokenised else self.elision
        mended = elision.mend(words, copied_positions)
        draft = Draft(
            words=[word for word, _ in mended],
            copies=[tokens[position].copy for _, position in mended],
            cases=[tokens[position].case for _, position in mended],
            source=source,
        )
        spelled = self.orthography.spell(draft, self.config.code, self.conventions)
        return self.conventions.in_own_form(self.written(spelled))

    def written(self, tokens: Sentence) -> str:
        """Join the tokens, with the corpus's marks and spaces."""
        if self.conventions.is_tokenised:
            return " ".join(tokens.surfaces)
        return self.typography.write(tokens)

    def join(self, first: str, second: str) -> str:
        """Put the translations of two parts of a line together."""
        is_unspaced = self.orthography.wide and self.is_raw and not self.conventions.is_tokenised
        meet_in_ascii = first[-1:].isascii() and second[:1].isascii()
        if is_unspaced and not meet_in_ascii:
            return first + second
        return f"{first} {second}"

    # Saving

    def get_extra_state(self) -> Tensor:
        """All that is not a tensor, as the bytes of JSON. torch puts it in the `state_dict`."""
        seen = sorted(self._segment.seen) if isinstance(self._segment, Subwords) else []
        state = {
            "words": self.vocabulary.words,
            "orthography": asdict(self.orthography),
            "typography": asdict(self.typography),
            "elision": asdict(self.elision),
            "subword_model": base64.b64encode(self._subword_model).decode(),
            "seen": seen,
        }
        if self.conventions != Conventions():
            state["conventions"] = asdict(self.conventions)
        return json_tensor(state)

    def set_extra_state(self, state: Tensor) -> None:
        saved = tensor_json(state)
        self.vocabulary = Vocabulary(saved["words"])
        self._first_with_stem = {}
        self.orthography = Orthography(**saved["orthography"])
        self.typography = Typography(**saved["typography"])
        self.elision = Elision(**saved["elision"])
        self._subword_model = base64.b64decode(saved["subword_model"])
        self.conventions = Conventions(**saved.get("conventions", {}))
        segment = self._word_segmenter()
        if self._subword_model:
            segment = Subwords(self._subword_model, saved["seen"], segment)
        self._set_segmenter(segment)
