"""From a corpus to its ids and word links.

The corpus (`Pairs`) is tokenised into a `Bitext`, the aligner is trained on that, and it then links
the words of every pair. A *link* joins a source word to a target word that translates it. *Hints*
tell the aligner of likely links: tokens that both sides share (the bitext's `copy_links`) and, with
a pretrained encoder, words with similar vectors. The `model` is a translator's `Foundation` or an
aligner on its own. Both have the two tokenisers, the aligner and the encoder.

Each step is a cached *stage*: `stages.run(name, result, action, *inputs)` calls `action` to fill in
the module `result`, unless the cache has it for these inputs. A `Ragged` is a flat tensor that is
cut into a row for each pair, and a `RaggedTable` is a module that holds one as its `rows`. To bound
the memory, the corpus is worked through in *runs* of consecutive pairs.
"""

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
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.parallel import spread_map
from ebmt_torch.ops.ragged import Ragged, runs, sample_rows
from ebmt_torch.ops.spool import spooled
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.progress import track
from ebmt_torch.stages.cache import Stages
from ebmt_torch.systems.predictors.aligner import TextAligner
from ebmt_torch.text.bitext import Bitext, TextConfig
from ebmt_torch.text.corpus import warn_skipped
from ebmt_torch.text.language import Language
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.text.sentence import Sentence

_WORDS_PER_RUN = 1 << 20  # that are linked at once
_WORDS_PER_ENCODING = 1 << 13  # that the encoder reads at once


def fit_text(
    model: Foundation | TextAligner, text: TextConfig, corpus: Pairs, stages: Stages
) -> Bitext:
    """Tokenises the corpus, and gives the model its two languages."""
    with model.source_language.stems.device:
        bitext = Bitext(text)
    stages.fit("tokens", bitext, corpus)
    model.source_language = bitext.source_language
    model.target_language = bitext.target_language
    skipped = np.delete(corpus.line_numbers, bitext.rows.cpu().numpy())
    warn_skipped(corpus.name, skipped, f"pairs with an empty side or over {text.max_length} tokens")
    return bitext


def kept_pairs(corpus: Pairs, bitext: Bitext) -> Pairs:
    """Gives the pairs that the bitext has, which leaves out the empty and the overlong."""
    return corpus.select(bitext.rows.cpu().numpy())


def aligner_inputs(aligner: Aligner, bitext: Bitext) -> tuple[Ragged, Ragged]:
    """Gives both sides as the aligner takes them. Usually, words that begin alike share an id."""

    def converted(language: Language, words: Ragged) -> Ragged:
        chunks = (aligner_ids(aligner, language, chunk) for chunk in words.chunks())
        return spooled(chunks, bitext.rows.device)  # joins them without holding all in memory

    source = converted(bitext.source_language, bitext.source.rows)
    target = converted(bitext.target_language, bitext.target.rows)
    return source, target


def _tokens(bitext: Bitext, corpus: Pairs) -> tuple[list[Sentence], list[Sentence]]:
    sources = [bitext.source_language.tokenize(line) for line in corpus.sources]
    targets = [bitext.target_language.tokenize(line) for line in corpus.targets]
    return sources, targets


def _hints(encoder: TextEncoder | None, bitext: Bitext, kept: Pairs, stages: Stages) -> RaggedTable:
    """Gives the hints of each pair. Without an encoder, they are the tokens that it repeats."""
    if encoder is None:
        return bitext.copy_links
    with bitext.rows.device:
        hints = RaggedTable(torch.int32)

    def hints_of_run(run: tuple[int, int]) -> Ragged:
        start, end = run
        sources, targets = _tokens(bitext, kept.select(np.arange(start, end)))
        return hints_for(encoder, sources, targets, bitext.copy_links.rows.run(start, end))

    def compare() -> None:
        all_runs = runs(
            bitext.source.rows.lengths, _WORDS_PER_ENCODING * gpu_batch_factor(encoder.device)
        )
        parts = spread_map(hints_of_run, all_runs, encoder.device, "Encoding", thread_safe=False)
        joined = Ragged.cat(parts)
        del parts  # together they are as large as the corpus
        hints.store(joined)

    stages.run("similarities", hints, compare, encoder, bitext)
    return hints


def fit_aligner(
    model: Foundation | TextAligner, bitext: Bitext, corpus: Pairs, stages: Stages
) -> RaggedTable:
    """Trains the aligner, and gives the hints for the corpus.

    With `encoder_epochs`, the encoder then learns from the aligner's links, and gives new hints.
    """
    aligner = model.aligner
    encoder = model.encoder
    kept = kept_pairs(corpus, bitext)
    hints = _hints(encoder, bitext, kept, stages)

    def train_aligner() -> None:
        source, target = aligner_inputs(aligner, bitext)
        aligner.fit(source, target, hints.rows)

    stages.run("aligner", aligner, train_aligner, bitext, hints)
    if encoder is None:
        return hints
    epochs, _, _ = encoder.schedule
    if not epochs:
        return hints

    def train_encoder() -> None:
        sample = sample_rows(bitext.source.rows, aligner.config.sample_words)
        source, target = aligner_inputs(aligner, bitext)
        source = source[sample]
        target = target[sample]
        links = aligner.align(source, target, hints.rows[sample])

        def loss(rows: list[int]) -> Tensor:
            """Gives the loss of some rows of the sample."""
            sources, targets = _tokens(bitext, kept.select(sample[rows].cpu().numpy()))
            return link_loss(encoder, sources, targets, links[sample.new_tensor(rows)])

        sizes = (source.lengths + target.lengths).tolist()
        encoder.train_through(sizes, loss)

    stages.run("encoder", encoder, train_encoder, aligner, encoder.schedule)
    return _hints(encoder, bitext, kept, stages)


def fit_links(
    model: Foundation | TextAligner, bitext: Bitext, corpus: Pairs, data: Data, stages: Stages
) -> RaggedTable:
    """Gives each pair's links, from the file `data.links` or else from the aligner.

    The aligner is trained in either case, as it is needed for new sentences.
    """
    with bitext.rows.device:
        links = RaggedTable()
    given = None
    if data.config.links:
        given = read_links(data.config.links, bitext, kept_pairs(corpus, bitext).line_numbers)
    aligner = model.aligner
    hints = fit_aligner(model, bitext, corpus, stages)

    def links_of_run(start: int, end: int) -> Ragged:
        source = bitext.source.rows.run(start, end)
        target = bitext.target.rows.run(start, end)
        copy_links = bitext.copy_links.rows.run(start, end)
        if given is None:
            source_stems = aligner_ids(aligner, bitext.source_language, source)
            target_stems = aligner_ids(aligner, bitext.target_language, target)
            run_links = aligner.align(source_stems, target_stems, hints.rows.run(start, end))
        else:
            run_links = given.run(start, end)
        # A literal, such as a number, must link to its own copy.
        return AlignedCorpus(source, target, run_links).tie_literals(copy_links).links

    def link() -> None:
        all_runs = runs(bitext.source.rows.lengths, _WORDS_PER_RUN)
        parts = (links_of_run(start, end) for start, end in track(all_runs, "Linking words"))
        links.store(spooled(parts, bitext.rows.device, np.int64))

    made_from = (aligner, hints) if given is None else given
    stages.run("links", links, link, made_from, bitext)
    return links


def aligned_corpus(bitext: Bitext, links: RaggedTable) -> AlignedCorpus:
    return AlignedCorpus(bitext.source.rows, bitext.target.rows, links.rows)
