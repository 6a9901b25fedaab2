"""From a corpus to its ids and word links."""

import numpy as np
import torch
from torch import Tensor

from ebmt_torch.components.foundation import Foundation, aligner_ids
from ebmt_torch.components.similarity import hints_for, link_loss
from ebmt_torch.io.data import Data
from ebmt_torch.io.formats.pharaoh import read_links
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.aligner import Aligner
from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.parallel import spread_map
from ebmt_torch.ops.ragged import Ragged, runs, sample_rows
from ebmt_torch.ops.spool import spooled
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.progress import track
from ebmt_torch.stages.cache import Stages
from ebmt_torch.systems.predictors.aligner import TextAligner
from ebmt_torch.text.bitext import Bitext, TextConfig
from ebmt_torch.text.corpus import warn_skipped
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.text.sentence import Sentence

_WORDS_PER_RUN = 1 << 20  # that are linked at once
_WORDS_PER_ENCODING = 1 << 13  # that the encoder reads at once


def fit_text(
    model: Foundation | TextAligner, text: TextConfig, corpus: Pairs, stages: Stages
) -> Bitext:
    """Tokenise the corpus, and give the model its two languages."""
    with model.source_language.stems.device:
        bitext = Bitext(text)
    stages.fit("tokens", bitext, corpus)
    model.source_language = bitext.source_language
    model.target_language = bitext.target_language
    skipped = np.delete(corpus.line_numbers, bitext.rows.cpu().numpy())
    warn_skipped(corpus.name, skipped, f"pairs with an empty side or over {text.max_length} tokens")
    return bitext


def kept_pairs(corpus: Pairs, bitext: Bitext) -> Pairs:
    return corpus.select(bitext.rows.cpu().numpy())


def aligner_inputs(aligner: Aligner, bitext: Bitext) -> tuple[Ragged, Ragged]:
    """The corpus as the aligner takes it."""
    sides = (bitext.source_language, bitext.source), (bitext.target_language, bitext.target)
    source, target = (
        spooled((aligner_ids(aligner, language, x) for x in side.rows.chunks()), bitext.rows.device)
        for language, side in sides
    )
    return source, target


def _tokens(bitext: Bitext, corpus: Pairs) -> tuple[list[Sentence], list[Sentence]]:
    return (
        list(map(bitext.source_language.tokenize, corpus.sources)),
        list(map(bitext.target_language.tokenize, corpus.targets)),
    )


def _hints(encoder: TextEncoder | None, bitext: Bitext, kept: Pairs, stages: Stages) -> RaggedTable:
    if encoder is None:
        return bitext.copy_links
    with bitext.rows.device:
        hints = RaggedTable(torch.int32)

    def of_run(run: tuple[int, int]) -> Ragged:
        sides = _tokens(bitext, kept.select(np.arange(*run)))
        return hints_for(encoder, *sides, bitext.copy_links.rows.run(*run))

    def compare() -> None:
        parts = runs(bitext.source.rows.lengths, _WORDS_PER_ENCODING * growth(encoder.device))
        hints.store(Ragged.cat(spread_map(of_run, parts, encoder.device, "Encoding", False)))

    stages.run("similarities", hints, compare, encoder, bitext)
    return hints


def fit_aligner(
    model: Foundation | TextAligner, bitext: Bitext, corpus: Pairs, stages: Stages
) -> RaggedTable:
    """Gives its hints for the corpus. An encoder that is trained through learns from its links."""
    aligner = model.aligner
    encoder = model.encoder
    kept = kept_pairs(corpus, bitext)

    hints = _hints(encoder, bitext, kept, stages)

    def estimate() -> None:
        aligner.fit(*aligner_inputs(aligner, bitext), hints.rows)

    stages.run("aligner", aligner, estimate, bitext, hints)
    if encoder is None or not encoder.schedule[0]:
        return hints

    def train() -> None:
        rows = sample_rows(bitext.source.rows, aligner.config.sample_words)
        source, target = (x[rows] for x in aligner_inputs(aligner, bitext))
        links = aligner.align(source, target, hints.rows[rows])

        def loss(step: list[int]) -> Tensor:
            sides = _tokens(bitext, kept.select(rows[step].cpu().numpy()))
            return link_loss(encoder, *sides, links[rows.new_tensor(step)])

        encoder.train_through((source.lengths + target.lengths).tolist(), loss)

    stages.run("encoder", encoder, train, aligner, encoder.schedule)
    return _hints(encoder, bitext, kept, stages)


def fit_links(
    model: Foundation | TextAligner, bitext: Bitext, corpus: Pairs, data: Data, stages: Stages
) -> RaggedTable:
    """From `data.links`, or else from the aligner, which is trained in either case."""
    with bitext.rows.device:
        links = RaggedTable()
    path = data.config.links
    given = None
    if path:
        given = read_links(path, bitext, kept_pairs(corpus, bitext).line_numbers)
    aligner = model.aligner
    hints = fit_aligner(model, bitext, corpus, stages)
    sides = bitext.source.rows, bitext.target.rows, bitext.copy_links.rows

    def linked(run: tuple[int, int]) -> Ragged:
        source, target, copy_links = (x.run(*run) for x in sides)
        if given is None:
            stems = (
                aligner_ids(aligner, bitext.source_language, source),
                aligner_ids(aligner, bitext.target_language, target),
            )
            found = aligner.align(*stems, hints.rows.run(*run))
        else:
            found = given.run(*run)
        return AlignedCorpus(source, target, found).tie_literals(copy_links).links

    def link() -> None:
        parts = map(linked, track(runs(sides[0].lengths, _WORDS_PER_RUN), "Linking words"))
        links.store(spooled(parts, bitext.rows.device, np.int64))

    stages.run("links", links, link, (aligner, hints) if given is None else given, bitext)
    return links


def aligned_corpus(bitext: Bitext, links: RaggedTable) -> AlignedCorpus:
    return AlignedCorpus(bitext.source.rows, bitext.target.rows, links.rows)
