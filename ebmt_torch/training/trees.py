"""Parsing a corpus, and cutting tree fragments from it."""

import logging

from ebmt_torch.models.aligned import AlignedCorpus
from ebmt_torch.models.fragments import FragmentTable
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.systems.hybrid import HybridTranslator
from ebmt_torch.systems.tree import TreeTranslator
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.training.data import Data
from ebmt_torch.training.stages import Stages

logger = logging.getLogger(__name__)


def fit_trees(
    model: TreeTranslator | HybridTranslator,
    corpus: Corpus,
    aligned: AlignedCorpus,
    data: Data,
    stages: Stages,
) -> None:
    """`corpus` has just the pairs of `aligned`. The hybrid goes without trees if it gets none."""
    trees, language = model.trees, model.source_language
    if trees.config.parser == "off":
        return
    if data.config.parses and not getattr(model, "voice", None):
        trees.use_parses(data.config.parses, data.encoding, language)
    if (
        isinstance(model, HybridTranslator)
        and trees.config.parser == "auto"
        and not trees.can_parse
    ):
        logger.info("No tree fragments: the spaCy pipeline %s is not installed", trees.parser)
        return
    with model.device:
        nodes = RaggedTable()

    def parse(lines: list[str], *_: object) -> None:
        nodes.store(trees.nodes(list(map(language.tokenize, lines)), model.device))

    stages.run("parses", nodes, parse, corpus.sources, trees.parser, trees.given, language)
    table = trees.table
    stages.run(
        "fragments", table, FragmentTable.fit_trees, table, aligned, model.lexicon, nodes.rows
    )
