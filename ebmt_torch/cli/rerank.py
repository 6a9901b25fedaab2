"""`ebmt rerank`"""

import json
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.evaluation.metrics import corpus_bleu
from ebmt_torch.io.files import name_of, read_lines
from ebmt_torch.io.formats.nbest import NbestFile, Translation, format_moses, read_nbest
from ebmt_torch.neural import Reranker

logger = logging.getLogger(__name__)


@dataclass
class RerankOptions(StreamOptions):
    """The keys of `ebmt rerank`. `input` has the n-best lists."""

    source: str | None = None  # a line for each sentence; needed if the lists do not hold them
    references: str | None = None  # tune on these: a line for each sentence, with tabs between
    weights: str | None = None  # a JSON file, written when tuning and read otherwise
    format: str = "text"  # `text` for the best of each list, or `nbest` for the whole lists
    check: bool = True  # put the entries that the faithfulness check doubts last

    @property
    def outputs(self) -> Sequence[str]:
        return ["output", "weights"] if self.references else ["output"]

    def __post_init__(self) -> None:
        require_choice("format", self.format, ("text", "nbest"))
        if self.references and not self.weights:
            raise EbmtError("tuning needs weights=FILE, to write the weights to")


def _sources(config: RerankOptions, found: NbestFile) -> list[str]:
    count = max(found.lists) + 1
    if not config.source:
        if missing := sorted(set(found.lists) - set(found.sources)):
            raise EbmtError(
                f"the n-best file lacks the source of sentence {missing[0]}; give source=FILE"
            )
        return [found.sources.get(number, "") for number in range(count)]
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
        if all(map(math.isfinite, weights.values())):
            return weights
    except (AttributeError, OverflowError, RecursionError, TypeError, ValueError):
        pass
    raise EbmtError(f"{path} is not a JSON object of feature names and numbers")


def _best(lists: list[list[Translation]]) -> list[str]:
    return [options[0].text if options else "" for options in lists]


def run(config: RerankOptions) -> None:
    found = read_nbest(read_lines(config.source_path, config.encoding), name_of(config.source_path))
    sources = _sources(config, found)
    model = config.translator()
    lists = [found.lists.get(number, []) for number in range(len(sources))]
    if empty := lists.count([]):
        logger.warning("%d sentences have no n-best list, and get an empty line", empty)
    if config.references:
        lines = read_lines(config.references, config.encoding)
        references = [list(filter(None, line.split("\t"))) for line in lines]
        reranker = Reranker(model, check=config.check)
        ranked = reranker.tune(sources, lists, references)
        scores = (corpus_bleu(_best(x), references, model.text.target) for x in (lists, ranked))
        logger.info("BLEU on the tuning set: %.2f before, %.2f after", *scores)
        write_lines(config.weights, [json.dumps(reranker.weights, indent=2)])
    elif config.weights:
        ranked = Reranker(model, _read_weights(config.weights), config.check)(sources, lists)
    else:
        logger.warning("With no weights=FILE only the check reorders; tune with references=FILE")
        ranked = Reranker(model, check=config.check)(sources, lists)
    if doubtful := sum(bool(options and options[0].doubts) for options in ranked):
        logger.warning("%d of the best translations may not say what the source says", doubtful)
    rows = (line for entry in enumerate(ranked) for line in format_moses(*entry))
    write_lines(config.output, rows if config.format == "nbest" else _best(ranked))
