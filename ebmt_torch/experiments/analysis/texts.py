"""The sentences of a comparison as words, with the training corpus if that can be had."""

from collections.abc import Callable, Iterable
from functools import cache, cached_property, lru_cache

from ebmt_torch.errors import EbmtError
from ebmt_torch.experiments.comparison import Comparison, System
from ebmt_torch.io.data import Data, DataConfig
from ebmt_torch.io.named import is_named
from ebmt_torch.io.settings import checked
from ebmt_torch.text.guessing import guess_language
from ebmt_torch.text.language_codes import is_unspaced, primary
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.text.segmenters import SEGMENTERS, characters, default_tokenizer, words_and_symbols

Words = list[str]
_REMEMBERED_CHUNKS = 1 << 18  # a chunk is the text between two spaces


class UnavailableError(EbmtError):
    """These systems or files cannot give a figure. A page says why, and goes on."""


@cache
def word_cutter(language: str) -> Callable[[str], Words]:
    """A function that cuts any system's text alike, into words in lower case and single symbols.

    >>> word_cutter("en")("Strong tea!")
    ['strong', 'tea', '!']
    """
    code = primary(language)
    segment = words_and_symbols
    if is_unspaced(code):
        segment = SEGMENTERS.get(default_tokenizer(code), characters)  # type: ignore[assignment]

    @lru_cache(maxsize=_REMEMBERED_CHUNKS)
    def cut_chunk(chunk: str) -> Words:
        return [word.lower() for word in segment(chunk)]

    def cut_text(text: str) -> Words:
        words = []
        for chunk in text.split():
            words += cut_chunk(chunk)
        return words

    return cut_text


def is_word(token: str) -> bool:
    """Whether a token has a letter, unlike a number or a punctuation mark."""
    return any(map(str.isalpha, token))


class Texts:
    """The test set, and the outputs of the systems that can be compared with the baseline.

    Each part is cut into words at its first use. A system has one *repeat* of its outputs for each
    seed.
    """

    def __init__(self, comparison: Comparison) -> None:
        self.comparison = comparison
        self.systems = comparison.comparable
        self.items = comparison.baseline.items
        self.target_language = comparison.baseline.language
        if not self.target_language:
            raise UnavailableError("this needs translations of a test set")
        self.cut_target = word_cutter(self.target_language)

    @cached_property
    def source_language(self) -> str:
        given = self.comparison.data.config.src
        if given:
            return given
        return guess_language([item["source"] for item in self.items])

    def cut_sources(self, texts: Iterable[str]) -> Iterable[Words]:
        """The words of each text, one text at a time, as they may be a whole corpus."""
        return map(word_cutter(self.source_language), texts)

    def _cut_targets(self, texts: Iterable[str]) -> list[Words]:
        return [self.cut_target(text) for text in texts]

    @cached_property
    def sources(self) -> list[Words]:
        return list(self.cut_sources(item["source"] for item in self.items))

    @cached_property
    def all_references(self) -> list[list[Words]]:
        """For each sentence, the words of each of its references."""
        return [self._cut_targets(item["references"]) for item in self.items]

    @property
    def references(self) -> list[Words]:
        """For each sentence, the words of its first reference."""
        return [references[0] for references in self.all_references]

    @cached_property
    def outputs(self) -> dict[System, list[list[Words]]]:
        """The words of each output, as `outputs[system][repeat][sentence]`."""
        outputs = {}
        for system in self.systems:
            outputs[system] = [self._cut_targets(repeat) for repeat in system.outputs]
        return outputs

    def typical_repeat(self, system: System) -> int:
        """The number of the repeat with the median score, whose sentences are the ones shown."""
        scores = self.comparison.measure.smooth_score(system.statistics.sum(1))  # [repeats]
        return int(scores.argsort(stable=True)[len(scores) // 2])

    @cached_property
    def corpus(self) -> Pairs:
        """`data.train`, or else the corpus of the first run."""
        data = self.comparison.data
        if data.has("train"):
            return data.training_pairs()
        runs = [system.group.runs[0] for system in self.systems if system.group]
        if not runs or runs[0].settings["data.folds"]:  # the corpus of folds holds the test set
            raise UnavailableError("this needs the training corpus; give it as data.train")
        run = runs[0]
        settings = dict(run.facts["config"]["data"])
        for key in ("train", "train_target"):
            if settings[key] and not is_named(settings[key]):  # a file, and not a data set's name
                settings[key] = run.unchanged(f"data.{key}")
                if settings[key] is None:
                    raise UnavailableError("the runs' corpus is gone or changed; give data.train")
        config = checked(DataConfig, settings)
        return Data(config, data.cache_dir, run.settings["encoding"]).training_pairs()
