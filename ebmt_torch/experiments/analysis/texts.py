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
_REMEMBERED_RUNS = 1 << 18


class UnavailableError(EbmtError):
    """These systems or files cannot give a figure. A page says why, and goes on."""


@cache
def word_cutter(language: str) -> Callable[[str], Words]:
    """Cuts any system's text alike, into words in lower case and single symbols."""
    code = primary(language)
    segment = words_and_symbols
    if is_unspaced(code):
        segment = SEGMENTERS.get(default_tokenizer(code), characters)  # type: ignore[assignment]

    @lru_cache(maxsize=_REMEMBERED_RUNS)
    def cut_run(run: str) -> Words:
        return [word.lower() for word in segment(run)]

    return lambda text: [word for run in text.split() for word in cut_run(run)]


def is_word(token: str) -> bool:
    return any(map(str.isalpha, token))


class Texts:
    """Of the systems that can be compared with the baseline. Each part is made at its first use."""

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
        return given or guess_language([item["source"] for item in self.items])

    def cut_sources(self, texts: Iterable[str]) -> Iterable[Words]:
        return map(word_cutter(self.source_language), texts)

    @cached_property
    def sources(self) -> list[Words]:
        return list(self.cut_sources(item["source"] for item in self.items))

    @cached_property
    def all_references(self) -> list[list[Words]]:
        return [list(map(self.cut_target, item["references"])) for item in self.items]

    @property
    def references(self) -> list[Words]:
        """The first of each sentence."""
        return [each[0] for each in self.all_references]

    @cached_property
    def outputs(self) -> dict[System, list[list[Words]]]:
        """For each repeat of each system."""
        return {
            system: [list(map(self.cut_target, texts)) for texts in system.outputs]
            for system in self.systems
        }

    def typical_repeat(self, system: System) -> int:
        """The one with the median score, which stands for the system where sentences are shown."""
        scores = self.comparison.measure.smooth_score(system.statistics.sum(1))
        return int(scores.argsort(stable=True)[len(scores) // 2])

    @cached_property
    def corpus(self) -> Pairs:
        """`data.train`, or else the corpus of the first run."""
        data = self.comparison.data
        if data.has("train"):
            return data.training_pairs()
        run = next((system.group.runs[0] for system in self.systems if system.group), None)
        if run is None or run.settings["data.folds"]:
            raise UnavailableError("this needs the training corpus; give it as data.train")
        settings = dict(run.facts["config"]["data"])
        for key in ("train", "train_target"):
            if settings[key] and not is_named(settings[key]):
                settings[key] = run.unchanged(f"data.{key}")
                if settings[key] is None:
                    raise UnavailableError("the runs' corpus is gone or changed; give data.train")
        config = checked(DataConfig, settings)
        return Data(config, data.cache_dir, run.settings["encoding"]).training_pairs()
