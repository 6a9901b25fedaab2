"""One side of a corpus: its tokeniser, vocabulary and detokeniser."""

import base64
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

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
from ebmt_torch.text.language_codes import primary, serves, subtags
from ebmt_torch.text.literals import MARKUP, literal_kind, literal_pattern, split_literals
from ebmt_torch.text.normalize import (
    HAN,
    SCRIPTS,
    convert_script,
    normalize,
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
_LONGEST_WORD = 1000  # characters; SentencePiece skips a longer one
_SUBWORD_LINES = 200_000  # enough to learn subwords from
_CONVENTION_LINES = 10_000  # enough to see how a corpus writes its words
_LONGEST_KEPT = 24  # characters of a run whose tokens are remembered; longer ones seldom recur
_MOST_KEPT = 1 << 17  # runs that are remembered
_TYPOGRAPHY_LINES = 50_000  # enough to see the memory's quotes and spaces
# With more subwords, a script with no spaces gets whole clauses as tokens.
_CHARACTERS_PER_SUBWORD = 20
_MOST_SUBWORDS = 16_000  # however large the corpus is
_ESCAPES = "&apos;", "&quot;", "&amp;", "&lt;", "&gt;", "&#91;", "&#93;", "&#124;"  # Moses'
_BEFORE_CODE = "::"  # in reStructuredText. As two tokens, it teaches a model to double colons


def _stem(word: str) -> str:
    return word[: 2 if HAN.match(word) else 5] if word.isalpha() else word


@dataclass
class LanguageConfig:
    """One side's language, and how its text is cut into tokens."""

    code: str = "und"
    tokenizer: str = "auto"
    script: str = "simplified"
    subwords: int | None = None  # by default, as many as the corpus has the text for
    variety: str = ""  # the script or region of the code, as in `Latn` or `BR`
    edition: int = 4  # of the rules for tokens; a checkpoint keeps those that it was trained by

    def __post_init__(self) -> None:
        require_choice("tokenizer", self.tokenizer, TOKENIZERS)
        require_choice("script", self.script, SCRIPTS)
        require_at_least(1, subwords=1 if self.subwords is None else self.subwords)
        self.code, self.variety = primary(self.code), self.variety or subtags(self.code)
        if self.tokenizer == "auto":
            self.tokenizer = default_tokenizer(self.code)

    @property
    def full_code(self) -> str:
        return f"{self.code}-{self.variety}".rstrip("-")

    @property
    def tag(self) -> str:
        """The code of what is written, which conversion may have changed."""
        converted = "zh-Hans" if self.script == "simplified" else "zh-Hant"
        is_converted = self.code == "zh" and self.script != "keep"
        return (
            converted if is_converted and not serves(converted, self.full_code) else self.full_code
        )


class Language(Resizable):
    """Turns one language's text into word ids, and word ids back into text."""

    def __init__(self, config: LanguageConfig) -> None:
        super().__init__()
        self.config = config
        self.vocabulary = Vocabulary()
        self.orthography = Orthography()
        self.typography = Typography()
        self.elision = Elision()
        self.is_word: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.bool))  # not punctuation
        self.stems: Tensor = empty_ids()  # [V]: the first word with the same beginning
        self.conventions = Conventions()
        self._rules_of = config.code if config.edition > 1 else "en"
        self._segment = self._word_segmenter()
        self.literals = literal_pattern(config.edition, *number_symbols(config.tag))
        self._subword_model = b""
        self._first_with_stem: dict[str, int] = {}
        self._runs: dict[str, tuple[Sequence[str], list[str]]] = {}

    def _word_segmenter(self) -> Segmenter:
        config = self.config
        own = self.conventions
        if own.is_tokenised:
            return str.split
        if own.letters or own.separator:
            return corpus_words(own.letters, own.separator)
        if config.tokenizer == "moses":
            return partial(moses, language=self._rules_of)
        if config.tokenizer == "words" and config.edition > 2:
            return words_with_acronyms
        return SEGMENTERS.get(config.tokenizer, words_and_symbols)

    def _learned_conventions(self, sample: Sequence[str], is_target: bool) -> Conventions:
        """A tokeniser that the user has chosen, or that knows the language's words, is kept."""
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
        """Conventions, and subwords if they are used, are learned from evenly spaced lines."""
        config = self.config
        if not self.is_raw:
            return
        sample = lines[:: len(lines) // _CONVENTION_LINES + 1]
        self.conventions = self._learned_conventions(sample, is_target)
        self._use(self._word_segmenter())
        if self.conventions.is_tokenised or self.conventions.separator:
            return
        is_unspaced = config.tokenizer == "words" and is_written_without_spaces(sample)
        if config.tokenizer == "sentencepiece" or is_unspaced:
            self._fit_subwords(lines)

    def _fit_subwords(self, lines: Sequence[str]) -> None:
        counts: Counter[str] = Counter()
        for at in range(0, len(lines), len(lines) // _SUBWORD_LINES + 1):
            counts.update(self.tokenize(lines[at]).words)
        characters = sum(len(word) * count for word, count in counts.items())
        usual = min(characters // _CHARACTERS_PER_SUBWORD + 1, _MOST_SUBWORDS)
        size = (
            (self.config.subwords or usual) + len(set("".join(counts))) + 3
        )  # with <unk>, <s>, </s>
        # SentencePiece crashes if it gets no word, and it skips very long ones.
        if any(len(word) <= _LONGEST_WORD for word in counts):
            self._subword_model = train_subwords(counts, size)
            self._use(Subwords(self._subword_model, counts, self._word_segmenter()))

    def fit_writing(self, usage: Usage, lines: Sequence[str]) -> None:
        self.orthography = Orthography.learn(usage)
        self.elision = Elision.learn(usage.little_words, self.config.code)
        sample = lines[:: len(lines) // _TYPOGRAPHY_LINES + 1]
        if self.orthography.wide:
            self.typography = Typography.learn_unspaced(sample)
        else:
            self.typography = Typography.learn(sample, self.config.code)

    def _use(self, segment: Segmenter) -> None:
        self._segment = segment
        self._runs = {}

    def extend(self, sentences: Sequence[Sentence]) -> None:
        """Learn the new words of `sentences`. Known words keep their ids and their spelling."""
        forms = Orthography.learn(Usage(sentences), self.orthography.capitalises).forms
        known = self.vocabulary.ids
        self.orthography.forms |= {word: form for word, form in forms.items() if word not in known}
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
        words = self.vocabulary.words
        first = self._first_with_stem
        done = len(self.stems)
        if done == len(words):
            return
        if not first:  # after loading
            heads = where_true(self.stems == positions(done, self.stems)).tolist()
            first.update((_stem(words[number]), number) for number in heads)
        stems = [first.setdefault(_stem(word), n) for n, word in enumerate(words[done:], done)]
        is_word = [any(map(str.isalnum, word)) for word in words[done:]]
        self.stems = torch.cat([self.stems, self.stems.new_tensor(stems)])
        self.is_word = torch.cat([self.is_word, self.is_word.new_tensor(is_word)])

    def clean(self, text: str) -> str:
        if not self.is_raw:
            return " ".join(filter(None, text.replace("\t", " ").split(" ")))
        text = without_breaking_hints(text) if self.config.edition > 2 else text
        text = with_wide_kana(text) if self.config.edition > 3 else text
        if self.conventions.separator == ZERO_WIDTH_SPACE:  # or it would become a plain space
            runs = (map(normalize, run.split(ZERO_WIDTH_SPACE)) for run in text.split())
            return " ".join(map(ZERO_WIDTH_SPACE.join, runs))
        text = normalize(text)
        return convert_script(text, self.config.script) if self.config.code == "zh" else text

    @property
    def is_raw(self) -> bool:
        return self.config.tokenizer != "pretokenized"

    def tokenize(self, raw: str) -> Sentence:
        """Without the tags and emphasis around words, which translation puts back afterwards."""
        is_bare = self.config.edition == 1 or not self.is_raw
        return self.tokenize_all(raw if is_bare else without_marks(raw)[0])

    def tokenize_all(self, raw: str) -> Sentence:
        text = self.clean(raw)
        if not self.is_raw:
            tokens = text.split(" ") if text else []
            kinds = [literal_kind(token, self.literals) or token for token in tokens]
            return Sentence(kinds, tokens, [True] * len(tokens))
        if self.conventions.is_tokenised:
            return self._as_cut(text.split())
        words: list[str] = []
        surfaces: list[str] = []
        spaced: list[bool] = []
        # Markup is carried over as it was typed, not as it was cleaned.
        pieces = split_literals(raw, self.literals) if raw != text else ()
        typed = {self.clean(x): x for x, kind in pieces if kind in MARKUP and x.isprintable()}
        after_space = False
        known = self._runs.get
        for piece, kind in split_literals(text, self.literals):
            for run in [piece] if kind else piece.split(" "):
                if run:
                    own = ([typed.get(run, run)], [kind]) if kind else known(run) or self._cut(run)
                    surfaces += own[0]
                    words += own[1]
                    spaced.append(after_space)
                    if len(own[1]) > 1:
                        spaced += [False] * (len(own[1]) - 1)
                after_space = True
            after_space = not kind and piece.endswith(" ")
        return Sentence(words, surfaces, spaced)

    def _as_cut(self, tokens: list[str]) -> Sentence:
        """For text that another tool has tokenised."""
        words = []
        for token in tokens:
            kind = None if token in _ESCAPES else literal_kind(token, self.literals)
            words.append(kind or lower(token, self._rules_of))
        return Sentence(words, tokens, [True] * len(tokens))

    def _cut(self, run: str) -> tuple[Sequence[str], list[str]]:
        """The surfaces and words of text without spaces. Short runs recur, so they are kept."""
        if self.config.edition > 1 and run.endswith(_BEFORE_CODE):
            start = run.removesuffix(_BEFORE_CODE)
            surfaces: Sequence[str] = [*(self._segment(start) if start else ()), _BEFORE_CODE]
        else:
            surfaces = self._segment(run)
        tokens = surfaces, [lower(surface, self._rules_of) for surface in surfaces]
        if len(run) <= _LONGEST_KEPT:
            if len(self._runs) >= _MOST_KEPT:
                self._runs.clear()
            self._runs[run] = tokens
        return tokens

    def encode(self, sentences: Sequence[Sentence]) -> Ragged:
        rows = [self.vocabulary.encode(sentence.words) for sentence in sentences]
        return Ragged.from_lists(rows, self.stems.device)

    def stemmed(self, ids: Ragged) -> Ragged:
        """Words that begin alike as one id: a small corpus sees few of each form."""
        return ids.with_values(take(self.stems, ids.values))

    def without_punctuation(self, ids: Ragged) -> Ragged:
        return ids.filter(take(self.is_word, ids.values))

    def detokenize(self, tokens: Sequence[Token], source: Sentence) -> str:
        names = self.vocabulary.words
        typed = source.words if self.is_raw else source.surfaces
        words = [names[x.word] if x.copy < 0 else typed[x.copy] for x in tokens]
        if not self.is_raw:
            return " ".join(words)
        copies = {at for at, token in enumerate(tokens) if token.copy >= 0}
        is_tokenised = self.conventions.is_tokenised
        mended = (Elision() if is_tokenised else self.elision).mend(words, copies)
        draft = Draft(
            [word for word, _ in mended],
            [tokens[at].copy for _, at in mended],
            [tokens[at].case for _, at in mended],
            source,
        )
        spelled = self.orthography.spell(draft, self.config.code, self.conventions)
        return self.conventions.in_own_form(self.written(spelled))

    def written(self, tokens: Sentence) -> str:
        """Joined, with the corpus's marks and spaces."""
        if self.conventions.is_tokenised:
            return " ".join(tokens.surfaces)
        return self.typography.write(tokens)

    def join(self, first: str, second: str) -> str:
        """Put the translations of two parts of a line together."""
        tight = self.orthography.wide and not (first[-1:].isascii() and second[:1].isascii())
        tight = tight and not self.conventions.is_tokenised
        return first + second if tight and self.is_raw else f"{first} {second}"

    def get_extra_state(self) -> Tensor:
        state = {
            "words": self.vocabulary.words,
            "orthography": asdict(self.orthography),
            "typography": asdict(self.typography),
            "elision": asdict(self.elision),
            "subword_model": base64.b64encode(self._subword_model).decode(),
            "seen": sorted(self._segment.seen) if isinstance(self._segment, Subwords) else [],
        }
        if self.conventions != Conventions():
            state["conventions"] = asdict(self.conventions)
        return json_tensor(state)

    def set_extra_state(self, state: Tensor) -> None:
        saved = tensor_json(state)
        self.vocabulary = Vocabulary(saved["words"])
        self._first_with_stem = {}
        self.orthography = Orthography(**saved["orthography"])
        self.typography = Typography(**saved.get("typography", {}))  # format 1 has neither
        self.elision = Elision(**saved.get("elision", {}))
        self._subword_model = base64.b64decode(saved["subword_model"])
        self.conventions = Conventions(**saved.get("conventions", {}))
        self._use(self._word_segmenter())
        if self._subword_model:
            self._use(Subwords(self._subword_model, saved["seen"], self._segment))
