"""What a translator's search found for some sentences, as a `Lattice`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch
from ebmt_torch.io.formats.openfst import EPSILON
from ebmt_torch.models.lattice.arcs import Arcs
from ebmt_torch.models.lattice.lattice import Lattice
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import positions, take, where_true
from ebmt_torch.ops.tables import lookup
from ebmt_torch.search.decoder import is_word, search_forest
from ebmt_torch.search.unfolding import unfold
from ebmt_torch.systems.engine import Engine
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import Vocabulary

_NO_BREAK_SPACE = "\u00a0"  # OpenFst's text form cannot hold a word with a plain space


def searched_lattice(engine: Engine, sentences: Sequence[Sentence], edges: int) -> Lattice:
    """Its symbols are the target's words, and then what was copied from the sentences."""
    symbols = Vocabulary(engine.foundation.target_language.vocabulary.words)
    parts = []
    for rows, batch in engine.batches(sentences):
        arcs = _arcs(engine, batch, edges, symbols)
        parts.append(arcs._replace(batch=take(rows, arcs.batch)))
    arcs = Arcs(*map(torch.cat, zip(*parts, strict=True)))
    words = [word.replace(" ", _NO_BREAK_SPACE) for word in symbols.words]
    return Lattice(arcs, size=len(sentences), symbols=words)


def _arcs(engine: Engine, batch: Batch, edges: int, symbols: Vocabulary) -> Arcs:
    weights = engine.search_weights
    lms = engine.state_scorers()
    labels, found = search_forest(engine.forest(batch), weights, lms, engine.config.search)
    segments = labels.segments[(3 * found.label[:, None] + positions(3, found.label)).flatten()]
    arcs = unfold(found.graph, found.scores, segments.filter(is_word(segments.values)), edges)

    # The search's own scores are rounded, and have no gradient.
    scores = take(weights(labels.features, labels.names), found.label)
    scores = scores + weights(found.lm_scores, list(lms))
    label = _labels(arcs.token, arcs.sentence, batch, symbols)
    return Arcs(arcs.sentence, arcs.source, arcs.target, label, lookup(scores, arcs.edge, 0))


def _labels(tokens: Tensor, sentence: Tensor, batch: Batch, symbols: Vocabulary) -> Tensor:
    """A token is a word's id, or names the position of a word that is copied from the source."""
    position, labels = unpack(tokens)
    copies = where_true(position > 0)
    sources = [batch.foundation.as_copied(each).surfaces for each in batch.sentences]
    places = zip(take(sentence, copies).tolist(), take(position - 1, copies).tolist(), strict=True)
    labels[copies] = labels.new_tensor(symbols.learn([sources[row][at] for row, at in places]))
    return labels.masked_fill(tokens < 0, EPSILON)
