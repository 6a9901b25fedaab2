"""The `data` config group, and reading what it names."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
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
DATA_FILES = ["train", "train_target", "dev", "dev_target", "test", "test_target", "synthetic"]
DATA_FILES += ["monolingual", "arpa", "links", "voices", "parses", "clauses", "template"]


@dataclass
class DataConfig:
    """The keys under `data.`: which files to read, and how."""

    demo: str | None = None  # used only when `train` is not given
    train: Any = None  # a file, a folder, a glob, or a list of these
    dev: Any = None
    test: Any = None
    train_target: str | None = None  # for corpora in two files
    dev_target: str | None = None
    test_target: str | None = None
    monolingual: str | None = None  # more target text, for the LMs and collocations
    synthetic: str | None = None  # more pairs that only a network learns, such as back-translations
    arpa: str | None = None  # replaces the word LM
    links: str | None = None  # replaces the aligner's links
    voices: str | None = None  # labelled sentences, in place of guessed voice labels
    parses: str | None = None  # CoNLL-U or KNP, used in place of the parser
    clauses: str | None = None  # columns or CoNLL-U, in place of projected clause labels
    template: str | None = None  # CRF++ feature templates, for model=tagger
    src: str | None = None
    tgt: str | None = None
    columns: list[str] = field(default_factory=list)  # of a table: names, or numbers from 1
    delimiter: str | None = None
    quoted: bool | None = None  # whether quotes in a TSV file are a spreadsheet's
    src_tokenizer: str = "auto"
    tgt_tokenizer: str = "auto"
    script: str = "auto"
    subwords: int | None = None
    max_length: int = 100
    # Collocations, voice, clauses and trees learn from about this many words of a larger corpus.
    sample_words: int = 2_000_000
    share: float = 1.0  # of the training pairs, evenly spaced, as for a learning curve
    folds: int = 0  # cross-validate: test on one of so many parts of the corpus
    fold: int | None = None  # which part; `ebmt train` takes each in turn by default

    def __post_init__(self) -> None:
        if self.demo is not None:
            require_choice("data.demo", self.demo, ("tatoeba",))
        require_at_least(
            1, **{"data.max_length": self.max_length, "data.sample_words": self.sample_words}
        )
        require_choice("data.script", self.script, ("auto", *SCRIPTS))
        require_share(**{"data.share": self.share})
        if self.folds:
            require_at_least(2, **{"data.folds": self.folds})
            if self.test:
                raise EbmtError("data.folds tests on the corpus itself; leave out data.test")
        if self.fold is not None and not 0 <= self.fold < self.folds:
            raise EbmtError(f"data.fold={self.fold} must be below data.folds, and at least 0")
        for part in ("train", "dev", "test"):
            if isinstance(paths := getattr(self, part), list | tuple):
                paths = f"[{','.join(map(str, paths))}]"
            setattr(self, part, paths and str(paths))
            if getattr(self, f"{part}_target") and not getattr(self, part):
                raise EbmtError(f"data.{part}_target needs its source side in data.{part}")

    @property
    def layout(self) -> Layout:
        return Layout(self.src, self.tgt, self.columns, self.delimiter, self.quoted)


def _chinese_script(code: str, lines: Sequence[str]) -> tuple[str, str]:
    """The code and script of a target. Only a mixture is converted, as conversion makes errors."""
    wants_traditional = script_of(code) == "Hant"
    if (wants_traditional or not subtags(code)) and is_traditional(lines):
        return code if wants_traditional else f"{code}-Hant", "keep"
    return code, "traditional" if wants_traditional else "simplified"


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
        """`train`, `dev` or `test`."""
        config = self.config
        if given := self.given.get(part):
            return given.as_corpus() if isinstance(given, Pairs) else given
        if path := getattr(config, part):
            if is_named(path):
                return Corpus.of(named_rows(path, part, config.layout))
            target_path = getattr(config, f"{part}_target")
            return read_corpus(path, target_path, self.encoding, config.layout)
        if self.has("train") or not config.demo:
            return None
        if (config.src or "en", config.tgt or "zh") != ("en", "zh"):
            raise EbmtError("the demo corpus is English to Chinese; give your own in data.train")
        return _load_demo(self.cache_dir)[part]

    def in_languages(self, text: TextConfig) -> "Data":
        """So that dev and test sets are read in the languages that the corpus turned out to be."""
        source, target = (
            None if x.code == "und" else x.full_code for x in (text.source, text.target)
        )
        return replace(self, config=replace(self.config, src=source, tgt=target))

    def required(self, part: str) -> Corpus:
        if (corpus := self.corpus(part)) is None:
            raise EbmtError(f"there is no {part} set; give one with data.{part}=FILE")
        return corpus

    def training_pairs(self) -> Pairs:
        """`train`, whatever its size."""
        config = self.config
        given = self.given.get("train")
        if isinstance(given, Pairs):
            return given
        if config.train and is_named(config.train):
            return Pairs.of(named_rows(config.train, "train", config.layout))
        if config.train:
            return Pairs.of(
                stream_pairs(config.train, config.train_target, self.encoding, config.layout)
            )
        corpus = self.required("train")
        rows = zip(corpus.sources, corpus.targets, strict=True)
        return Pairs.of(
            PairRows(zip(corpus.line_numbers, rows, strict=True), corpus.name, corpus.languages)
        )

    def cut(self, corpus: Pairs) -> tuple[Pairs, Corpus | None]:
        """The pairs to learn from, by `share` and `fold`; and that fold as a test set."""
        config = self.config
        test = None
        if config.folds:
            if config.fold is None:
                raise EbmtError("data.folds needs data.fold here; `ebmt train` runs them all")
            groups = twin_groups(twin_keys(corpus.sources), twin_keys(corpus.targets))
            is_held = groups % config.folds == config.fold
            test = corpus.select(is_held).by_source()
            corpus = corpus.select(~is_held)
            if not len(corpus) or not len(test):
                raise EbmtError(f"{corpus.name} is too small for {config.folds} folds")
        if config.share < 1:
            count = max(round(config.share * len(corpus)), 1)
            corpus = corpus.select(np.arange(count) * len(corpus) // count)
        return corpus, test

    def without(self, fold: Corpus) -> "Data":
        """Whose dev set and monolingual text lack these test sentences, and their twins."""
        references = (text for texts in fold.references for text in texts)
        return replace(self, withheld=frozenset(map(twin_key, [*fold.sources, *references])))

    def dev_set(self) -> Corpus | None:
        dev = self.corpus("dev")
        if dev is None or not self.withheld:
            return dev
        rows = [
            row
            for row, source in enumerate(dev.sources)
            if self.withheld.isdisjoint(map(twin_key, [source, *dev.references[row]]))
        ]
        if len(rows) < len(dev):
            logger.info("%d dev sentences are in this fold, and are left out", len(dev) - len(rows))
        return dev.select(rows) if rows else None

    def monolingual_lines(self) -> Iterator[str]:
        path = self.config.monolingual
        for line in each_line(path, self.encoding) if path else ():
            if not self.withheld or twin_key(line) not in self.withheld:
                yield line

    def synthetic_pairs(self) -> Pairs | None:
        """Without those that have a sentence of the fold that is tested on."""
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
        """For a model that also learns from plain text: whether the file is a corpus instead."""
        is_table = format_of(path) in TABLES or names_many(path) or is_named(path)
        return bool(is_table or kind_of(path) or self.config.columns or self.config.train_target)

    def lines(self, path: str | None) -> list[str]:
        return read_lines(path, self.encoding) if path else []

    def text_config(self, corpus: Corpus | Pairs) -> TextConfig:
        """A language that config and file leave open is guessed from its script and words."""
        config = self.config
        languages = []
        sides = ("src", "tgt"), (corpus.sources, corpus.targets), corpus.languages
        for side, lines, declared in zip(*sides, strict=True):
            code = getattr(config, side) or declared or None
            tokenizer = getattr(config, f"{side}_tokenizer")
            if code is None:
                code = guess_language(lines)
                if any(lines):
                    logger.info("Assuming data.%s=%s", side, code)
            script = config.script
            if script == "auto" and side == "tgt" and is_chinese(code):
                code, script = _chinese_script(code, lines)
            script = script.replace("auto", "simplified")
            languages.append(LanguageConfig(code, tokenizer, script, config.subwords))
        return TextConfig(languages[0], languages[1], config.max_length)
