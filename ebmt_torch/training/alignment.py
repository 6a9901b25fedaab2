"""From a corpus to its ids and word links."""

import numpy as np

from ebmt_torch.components.foundation import Foundation, aligner_ids
from ebmt_torch.io.data import Data
from ebmt_torch.io.formats.pharaoh import read_links
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.aligner import Aligner
from ebmt_torch.ops.ragged import Ragged, runs
from ebmt_torch.ops.spool import spooled
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.progress import track
from ebmt_torch.stages.cache import Stages
from ebmt_torch.systems.predictors.aligner import TextAligner
from ebmt_torch.text.bitext import Bitext, TextConfig
from ebmt_torch.text.corpus import warn_skipped
from ebmt_torch.text.pairs import Pairs

_WORDS_PER_RUN = 1 << 20


def fit_text(
    model: Foundation | TextAligner, text: TextConfig, corpus: Pairs, stages: Stages
) -> Bitext:
    with model.source_language.stems.device:
        bitext = Bitext(text)
    stages.fit("tokens", bitext, corpus)
    model.source_language, model.target_language = bitext.source_language, bitext.target_language
    skipped = np.delete(corpus.line_numbers, bitext.rows.cpu().numpy())
    warn_skipped(corpus.name, skipped, f"pairs with an empty side or over {text.max_length} tokens")
    return bitext


def kept_pairs(corpus: Pairs, bitext: Bitext) -> Pairs:
    return corpus.select(bitext.rows.cpu().numpy())


def aligner_inputs(aligner: Aligner, bitext: Bitext) -> tuple[Ragged, Ragged, Ragged]:
    """The corpus as the aligner takes it."""
    sides = (bitext.source_language, bitext.source), (bitext.target_language, bitext.target)
    source, target = (
        spooled((aligner_ids(aligner, language, x) for x in side.rows.chunks()), bitext.rows.device)
        for language, side in sides
    )
    return source, target, bitext.twins.rows


def fit_aligner(aligner: Aligner, bitext: Bitext, stages: Stages) -> None:
    stages.run("aligner", aligner, lambda: aligner.fit(*aligner_inputs(aligner, bitext)), bitext)


def fit_links(
    aligner: Aligner, bitext: Bitext, corpus: Pairs, data: Data, stages: Stages
) -> RaggedTable:
    """From `data.links`, or else from the aligner, which is trained in either case."""
    with bitext.rows.device:
        links = RaggedTable()
    path, given = data.config.links, None
    if path:
        given = read_links(path, bitext, kept_pairs(corpus, bitext).line_numbers)
    fit_aligner(aligner, bitext, stages)
    sides = bitext.source.rows, bitext.target.rows, bitext.twins.rows

    def linked(run: tuple[int, int]) -> Ragged:
        source, target, twins = (x.run(*run) for x in sides)
        if given is None:
            stems = (
                aligner_ids(aligner, bitext.source_language, source),
                aligner_ids(aligner, bitext.target_language, target),
            )
            found = aligner.align(*stems, twins)
        else:
            found = given.run(*run)
        return AlignedCorpus(source, target, found).tie_literals(twins).links

    def link() -> None:
        parts = map(linked, track(runs(sides[0].lengths, _WORDS_PER_RUN), "Linking words"))
        links.store(spooled(parts, bitext.rows.device, np.int64))

    stages.run("links", links, link, aligner if given is None else given, bitext)
    return links


def aligned_corpus(bitext: Bitext, links: RaggedTable) -> AlignedCorpus:
    return AlignedCorpus(bitext.source.rows, bitext.target.rows, links.rows)
