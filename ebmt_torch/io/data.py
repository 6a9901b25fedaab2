"""The `data` config group, and reading what it names.

`DataConfig` holds the keys, and `Data` reads their files. A *part* is `train`, `dev` or `test`.

In cross-validation, the corpus is cut into *folds*, and one of them is the test set. Its sentences
are then *withheld* from all other data, and so are their *twins*: texts that differ from them only
in case, width, spacing or punctuation. Twins share a hash, their twin key.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ebmt_torch.catalogues.formats.documents import kind_of
from ebmt_torch.errors import EbmtError, require_at_least, require_choice, require_share
from ebmt_torch.io.corpus_files import read_corpus, stream_pairs
from ebmt_torch.io.files import each_line, read_lines
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.io.named import is_named, named_rows
from ebmt_torch.io.names import TABLES, format_of
from ebmt_torch.io.paths import names_many
from ebmt_torch.io.tatoeba import load_tatoeba
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.corpus import Corpus, PairRows
from ebmt_torch.text.guessing import guess_language, is_traditional
from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.text.language_codes import is_chinese, script_of, subtags
from ebmt_torch.text.normalize import SCRIPTS
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.text.twins import twin_groups, twin_key, twin_keys

logger = logging.getLogger(__name__)

# The keys under `data.` that name files.
DATA_FILES = [
    "train",
    "train_target",
    "dev",
    "dev_target",
    "test",
    "test_target",
    "synthetic",
    "monolingual",
    "arpa",
    "links",
    "voices",
    "parses",
    "clauses",
    "template",
]


@dataclass
class DataConfig:
    """The keys under `data.`: which files to read, and how."""

    demo: str | None = None  # the demo corpus, `tatoeba`; used only when `train` is not given
    train: Any = None  # the pairs to learn from: a file, a folder, a glob, or a list of these
    dev: Any = None  # the pairs to tune on, named as `train` is
    test: Any = None  # the pairs to score on, named as `train` is
    train_target: str | None = None  # the target side of `train`, for a corpus in two files
    dev_target: str | None = None  # the target side of `dev`, for a corpus in two files
    test_target: str | None = None  # the target side of `test`, for a corpus in two files
    monolingual: str | None = None  # more target text, for the LMs and collocations
    synthetic: str | None = None  # more pairs that only a network learns, such as back-translations
    arpa: str | None = None  # an ARPA file, in place of the word LM
    links: str | None = None  # word links, in place of the aligner's
    voices: str | None = None  # labelled sentences, in place of guessed voice labels
    parses: str | None = None  # CoNLL-U or KNP, used in place of the parser
    clauses: str | None = None  # columns or CoNLL-U, in place of projected clause labels
    # CRF++ templates for model=tagger; by default a window of two words.
    template: str | None = None
    src: str | None = None  # the code of the source language; guessed by default
    tgt: str | None = None  # the code of the target language; guessed by default
    columns: list[str] = field(default_factory=list)  # of a table: names, or numbers from 1
    delimiter: str | None = None  # what separates a table's columns; guessed by default
    quoted: bool | None = None  # whether quotes in a TSV file are a spreadsheet's
    # The tokenisers are `moses`, `words`, `jieba`, `sudachi`, `sentencepiece`, `characters` and
    # `pretokenized`.
    src_tokenizer: str = "auto"  # the source's tokeniser; `auto` chooses by language
    tgt_tokenizer: str = "auto"  # the target's tokeniser; `auto` chooses by language
    # `auto` simplifies a source, and a target that mixes both scripts.
    script: str = "auto"  # for Chinese: `simplified`, `traditional`, `keep` or `auto`
    # By default there is one for every 20 characters of text, up to 16,000.
    subwords: int | None = None  # the size of SentencePiece's vocabulary
    max_length: int = 100  # in tokens; longer pairs serve only as exact matches
    sample_words: int = 2_000_000  # words that collocations, voice, clauses and trees learn from
    share: float = 1.0  # of the training pairs, evenly spaced, as for a learning curve
    folds: int = 0  # cross-validate: test on one of so many parts of the corpus
    fold: int | None = None  # the fold to test on; `ebmt train` takes each in turn by default

    def __post_init__(self) -> None:
        if self.demo is not None:
            require_choice("data.demo", self.demo, ("tatoeba",))
        require_at_least(1, **{"data.max_length": self.max_length})
        require_at_least(1, **{"data.sample_words": self.sample_words})
        require_choice("data.script", self.script, ("auto", *SCRIPTS))
        require_share(**{"data.share": self.share})
        if self.folds:
            require_at_least(2, **{"data.folds": self.folds})
            if self.test:
                raise EbmtError("data.folds tests on the corpus itself; leave out data.test")
        if self.fold is not None and not 0 <= self.fold < self.folds:
            raise EbmtError(f"data.fold={self.fold} must be below data.folds, and at least 0")
        for part in ("train", "dev", "test"):
            # Each part is kept as one string. A list of paths becomes "[a.tsv,b.tsv]".
            paths = getattr(self, part)
            if isinstance(paths, list | tuple):
                joined = ",".join(str(path) for path in paths)
                setattr(self, part, f"[{joined}]")
            elif paths:
                setattr(self, part, str(paths))
            if getattr(self, f"{part}_target") and not getattr(self, part):
                raise EbmtError(f"data.{part}_target needs its source side in data.{part}")

    @property
    def layout(self) -> Layout:
        """The keys that say how to read a corpus file."""
        return Layout(self.src, self.tgt, self.columns, self.delimiter, self.quoted)


def _chinese_script(code: str, lines: Sequence[str]) -> tuple[str, str]:
    """Gives the language code of a Chinese target, and the script to convert its lines to.

    Lines that are all traditional are kept as they are, as conversion makes errors, unless the code
    asks for something else.
    """
    if script_of(code) == "Hant":
        script = "keep" if is_traditional(lines) else "traditional"
        return code, script
    names_no_variety = not subtags(code)  # as in a bare "zh"
    if names_no_variety and is_traditional(lines):
        return f"{code}-Hant", "keep"
    return code, "simplified"


def _known_code(language: LanguageConfig) -> str | None:
    """Gives the code of a language, or None if it is undetermined."""
    return None if language.code == "und" else language.full_code


_load_demo = lru_cache(maxsize=1)(load_tatoeba)


@dataclass(frozen=True)
class Data:
    """Reads the corpora and other files that a `DataConfig` names."""

    config: DataConfig
    cache_dir: Path
    encoding: str | None = None
    # Parts that come from Python, in place of files.
    given: Mapping[str, Corpus | Pairs] = field(default_factory=dict)
    withheld: frozenset[int] = frozenset()  # the twin keys of a fold's sentences, on both sides

    def has(self, part: str) -> bool:
        """Whether the user gave this part. The demo corpus does not count."""
        return part in self.given or bool(getattr(self.config, part))

    def corpus(self, part: str) -> Corpus | None:
        """Reads `train`, `dev` or `test`. Gives None if there is no such part."""
        config = self.config
        given = self.given.get(part)
        if given:
            return given.as_corpus() if isinstance(given, Pairs) else given
        path = getattr(config, part)
        if path:
            if is_named(path):  # a public data set, such as hf:opus_books:en-fr
                return Corpus.of(named_rows(path, part, config.layout))
            target_path = getattr(config, f"{part}_target")
            return read_corpus(path, target_path, self.encoding, config.layout)
        if self.has("train") or not config.demo:
            return None
        is_from_english = not config.src or config.src == "en"
        is_to_chinese = not config.tgt or config.tgt == "zh"
        if not (is_from_english and is_to_chinese):
            raise EbmtError("the demo corpus is English to Chinese; give your own in data.train")
        return _load_demo(self.cache_dir)[part]

    def in_languages(self, text: TextConfig) -> "Data":
        """Gives a copy that reads dev and test in the languages that the corpus proved to have."""
        config = replace(self.config, src=_known_code(text.source), tgt=_known_code(text.target))
        return replace(self, config=config)

    def required(self, part: str) -> Corpus:
        """Reads a part that must be there."""
        corpus = self.corpus(part)
        if corpus is None:
            raise EbmtError(f"there is no {part} set; give one with data.{part}=FILE")
        return corpus

    def training_pairs(self) -> Pairs:
        """Reads `train` as a stream, so that it may be of any size."""
        config = self.config
        given = self.given.get("train")
        if isinstance(given, Pairs):
            return given
        if config.train and is_named(config.train):
            return Pairs.of(named_rows(config.train, "train", config.layout))
        if config.train:
            rows = stream_pairs(config.train, config.train_target, self.encoding, config.layout)
            return Pairs.of(rows)
        corpus = self.required("train")
        texts = zip(corpus.sources, corpus.targets, strict=True)
        numbered_texts = zip(corpus.line_numbers, texts, strict=True)
        return Pairs.of(PairRows(numbered_texts, corpus.name, corpus.languages))

    def cut(self, corpus: Pairs) -> tuple[Pairs, Corpus | None]:
        """Gives the pairs to learn from, by `share` and `fold`, and that fold as a test set."""
        config = self.config
        test = None
        if config.folds:
            if config.fold is None:
                raise EbmtError("data.folds needs data.fold here; `ebmt train` runs them all")
            # Pairs with twin sources or twin targets form a group, which stays in one fold.
            groups = twin_groups(twin_keys(corpus.sources), twin_keys(corpus.targets))
            is_held = groups % config.folds == config.fold
            test = corpus.select(is_held).by_source()
            corpus = corpus.select(~is_held)
            if not len(corpus) or not len(test):
                raise EbmtError(f"{corpus.name} is too small for {config.folds} folds")
        if config.share < 1:
            count = max(round(config.share * len(corpus)), 1)
            evenly_spaced = np.arange(count) * len(corpus) // count
            corpus = corpus.select(evenly_spaced)
        return corpus, test

    def without(self, fold: Corpus) -> "Data":
        """Gives a copy whose other data lack the sentences of this test set, and their twins."""
        keys = {twin_key(source) for source in fold.sources}
        for references in fold.references:
            keys.update(twin_key(reference) for reference in references)
        return replace(self, withheld=frozenset(keys))

    def dev_set(self) -> Corpus | None:
        """Reads `dev`, less any pair with a withheld sentence. Gives None if nothing is left."""
        dev = self.corpus("dev")
        if dev is None or not self.withheld:
            return dev
        rows = []
        for row, source in enumerate(dev.sources):
            texts = [source, *dev.references[row]]
            if not any(twin_key(text) in self.withheld for text in texts):
                rows.append(row)
        if len(rows) < len(dev):
            logger.info("%d dev sentences are in this fold, and are left out", len(dev) - len(rows))
        return dev.select(rows) if rows else None

    def monolingual_lines(self) -> Iterator[str]:
        """Yields the lines of `data.monolingual` that are not withheld."""
        path = self.config.monolingual
        if not path:
            return
        for line in each_line(path, self.encoding):
            if not self.withheld or twin_key(line) not in self.withheld:
                yield line

    @cached_property
    def synthetic_pairs(self) -> Pairs | None:
        """The pairs of `data.synthetic`, if it is given, less any with a withheld sentence."""
        if not self.config.synthetic:
            return None
        rows = stream_pairs(self.config.synthetic, None, self.encoding, self.config.layout)
        pairs = Pairs.of(rows)
        if not self.withheld:
            return pairs
        withheld = np.array(list(self.withheld), dtype=np.int64)
        has_source = np.isin(twin_keys(pairs.sources), withheld)
        has_target = np.isin(twin_keys(pairs.targets), withheld)
        return pairs.select(~has_source & ~has_target)

    def names_a_corpus(self, path: str) -> bool:
        """Says whether a path holds pairs, for a model that can also learn from plain text."""
        if format_of(path) in TABLES or names_many(path) or is_named(path):
            return True
        if kind_of(path):  # a bilingual document, such as a PO or TMX file
            return True
        return bool(self.config.columns or self.config.train_target)

    def lines(self, path: str | None) -> list[str]:
        """Reads the lines of a file. With no path, there are none."""
        return read_lines(path, self.encoding) if path else []

    def text_config(self, corpus: Corpus | Pairs) -> TextConfig:
        """Gives the languages of a corpus, and how their text is to be tokenised."""
        declared_source, declared_target = corpus.languages
        source = self._language_config("src", corpus.sources, declared_source)
        target = self._language_config("tgt", corpus.targets, declared_target)
        return TextConfig(source, target, self.config.max_length)

    def _language_config(self, side: str, lines: Sequence[str], declared: str) -> LanguageConfig:
        """Gives the settings of the side `src` or `tgt`.

        Its language is the config's; or else the one that the file has `declared`; or else a guess
        from the script and words of its lines.
        """
        config = self.config
        code = getattr(config, side)
        if not code:
            code = declared
        if not code:
            code = guess_language(lines)
            if any(lines):
                logger.info("Assuming data.%s=%s", side, code)
        script = config.script
        if script == "auto":
            if side == "tgt" and is_chinese(code):
                code, script = _chinese_script(code, lines)
            else:
                script = "simplified"
        tokenizer = getattr(config, f"{side}_tokenizer")
        return LanguageConfig(code, tokenizer, script, config.subwords)
