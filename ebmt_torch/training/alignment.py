"""From a corpus to its ids and word links."""

from ebmt_torch.components.foundation import Foundation, aligner_ids
from ebmt_torch.io.data import Data
from ebmt_torch.io.formats.pharaoh import read_links
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.aligner import Aligner
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.stages.cache import Stages
from ebmt_torch.systems.predictors.aligner import TextAligner
from ebmt_torch.text.bitext import Bitext, TextConfig
from ebmt_torch.text.corpus import Corpus, warn_skipped


def fit_text(
    model: Foundation | TextAligner, text: TextConfig, corpus: Corpus, stages: Stages
) -> Bitext:
    with model.source_language.stems.device:
        bitext = Bitext(text)
    stages.fit("tokens", bitext, corpus)
    model.source_language, model.target_language = bitext.source_language, bitext.target_language
    kept = set(bitext.rows.tolist())
    skipped = [line for row, line in enumerate(corpus.line_numbers) if row not in kept]
    reason = f"pairs with an empty side or over {text.max_length} tokens"
    warn_skipped(corpus.name, skipped, reason)
    wide = [n for n, texts in zip(corpus.line_numbers, corpus.references, strict=True) if texts[1:]]
    warn_skipped(corpus.name, wide, "further columns, as training takes one target a row")
    return bitext


def fit_aligner(aligner: Aligner, bitext: Bitext, stages: Stages) -> tuple[Ragged, ...]:
    """Returns the corpus as the aligner takes it."""
    inputs = (
        aligner_ids(aligner, bitext.source_language, bitext.source.rows),
        aligner_ids(aligner, bitext.target_language, bitext.target.rows),
        bitext.twins.rows,
    )
    stages.fit("aligner", aligner, *inputs)
    return inputs


def fit_links(
    aligner: Aligner, bitext: Bitext, corpus: Corpus, data: Data, stages: Stages
) -> RaggedTable:
    """From `data.links`, or else from the aligner, which is trained in either case."""
    with bitext.rows.device:
        links = RaggedTable()
    if data.config.links:
        lines = [corpus.line_numbers[row] for row in bitext.rows.tolist()]
        links.store(read_links(data.config.links, bitext, lines))
    inputs = fit_aligner(aligner, bitext, stages)
    if not data.config.links:
        stages.run("links", links, lambda: links.store(aligner.align(*inputs)), aligner, bitext)
    return links


def aligned_corpus(bitext: Bitext, links: RaggedTable) -> AlignedCorpus:
    aligned = AlignedCorpus(bitext.source.rows, bitext.target.rows, links.rows)
    return aligned.tie_literals(bitext.twins.rows)
