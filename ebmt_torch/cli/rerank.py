"""`ebmt rerank`: score, tune and reorder another system's n-best lists.

An n-best list has a system's best few translations of one sentence. Our model adds its features to
each, and the list is sorted anew by their weighted sum.
"""

import json
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.evaluation.metrics import corpus_bleu
from ebmt_torch.io.files import name_of, read_lines
from ebmt_torch.io.formats.nbest import NbestFile, Translation, format_moses, read_nbest
from ebmt_torch.neural import Reranker
from ebmt_torch.systems.translator import Translator

logger = logging.getLogger(__name__)


@dataclass
class RerankOptions(StreamOptions):
    """The keys of `ebmt rerank`. `input` has the n-best lists."""

    source: str | None = None  # a line for each sentence; needed if the lists do not hold them
    references: str | None = None  # tune on these: a line for each sentence, with tabs between
    weights: str | None = (
        None  # a JSON file of feature weights, written when tuning and read otherwise
    )
    format: str = "text"  # `text` for the best of each list, or `nbest` for the whole lists
    check: bool = True  # put the entries that the faithfulness check doubts last

    @property
    def outputs(self) -> Sequence[str]:
        return ["output", "weights"] if self.references else ["output"]

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("text", "nbest"))
        if self.references and not self.weights:
            raise EbmtError("tuning needs weights=FILE, to write the weights to")


def _sources(config: RerankOptions, nbest: NbestFile) -> list[str]:
    """The source of each sentence, from `source=` or else from the n-best file."""
    count = max(nbest.lists) + 1
    if not config.source:
        missing = set(nbest.lists) - set(nbest.sources)
        if missing:
            raise EbmtError(
                f"the n-best file lacks the source of sentence {min(missing)}; give source=FILE"
            )
        return [nbest.sources.get(number, "") for number in range(count)]
    sources = read_lines(config.source, config.encoding)
    if len(sources) < count:
        raise EbmtError(
            f"{config.source} has {len(sources)} lines, but there are {count} n-best lists"
        )
    return sources


def _read_weights(path: str) -> dict[str, float]:
    text = "\n".join(read_lines(path))
    try:
        weights = {name: float(value) for name, value in json.loads(text).items()}
        if all(math.isfinite(weight) for weight in weights.values()):
            return weights
    except (AttributeError, OverflowError, RecursionError, TypeError, ValueError):
        pass
    raise EbmtError(f"{path} is not a JSON object of feature names and numbers")


def _best_texts(lists: list[list[Translation]]) -> list[str]:
    return [translations[0].text if translations else "" for translations in lists]


def _moses_lines(lists: list[list[Translation]]) -> Iterator[str]:
    for number, translations in enumerate(lists):
        yield from format_moses(number, translations)


def _read_references(path: str, encoding: str | None) -> list[list[str]]:
    references = []
    for line in read_lines(path, encoding):
        references.append([cell for cell in line.split("\t") if cell])
    return references


def _reranked(
    config: RerankOptions, model: Translator, sources: list[str], lists: list[list[Translation]]
) -> list[list[Translation]]:
    """The lists in their new order. With references, the weights are tuned and written first."""
    if config.references:
        references = _read_references(config.references, config.encoding)
        reranker = Reranker(model, check=config.check)
        ranked = reranker.tune(sources, lists, references)
        before = corpus_bleu(_best_texts(lists), references, model.text.target)
        after = corpus_bleu(_best_texts(ranked), references, model.text.target)
        logger.info("BLEU on the tuning set: %.2f before, %.2f after", before, after)
        write_lines(config.weights, [json.dumps(reranker.weights, indent=2)])
        return ranked
    if config.weights:
        reranker = Reranker(model, _read_weights(config.weights), config.check)
    else:
        logger.warning("With no weights=FILE only the check reorders; tune with references=FILE")
        reranker = Reranker(model, check=config.check)
    return reranker(sources, lists)


def run(config: RerankOptions) -> None:
    nbest = read_nbest(read_lines(config.source_path, config.encoding), name_of(config.source_path))
    sources = _sources(config, nbest)
    model = config.translator()
    lists = [nbest.lists.get(number, []) for number in range(len(sources))]
    empty = lists.count([])
    if empty:
        logger.warning("%d sentences have no n-best list, and get an empty line", empty)
    ranked = _reranked(config, model, sources, lists)
    doubtful = sum(1 for translations in ranked if translations and translations[0].doubts)
    if doubtful:
        logger.warning("%d of the best translations may not say what the source says", doubtful)
    lines = _moses_lines(ranked) if config.format == "nbest" else _best_texts(ranked)
    write_lines(config.output, lines)
