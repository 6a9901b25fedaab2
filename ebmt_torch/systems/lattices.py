"""What a translator's search found for some sentences, as a `Lattice`.

The `Engine` runs the translator's search, which leaves a *forest*. That is a graph in which an edge
writes words around up to two *gaps*, and shorter translations fill the gaps. Its best edges are
*unfolded* into a lattice, a plain graph with at most one word on each arc. Take the edge "ich mag
X", whose gap X can be filled by "Tee" or by "Kaffee":

    o --ich--> o --mag--> o --Tee-----> o
                            --Kaffee-->

`Arcs` has a vector for each property of an arc: its sentence (`batch`), the states that it leaves
and enters (`source` and `target`), its word's id (`label`) and its score. An edge's score is the
weighted sum of its features. `take(a, i)` is `a[i]`, and `lookup(a, i, 0)` gives 0 where i is -1.
"""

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
_SEGMENTS = 3  # the runs of words of an edge: before, between and after its two gaps


def searched_lattice(engine: Engine, sentences: Sequence[Sentence], edges: int) -> Lattice:
    """Gives a lattice for each sentence, made of about its `edges` best edges.

    The symbols are the target's words, and then those that were copied from the sentences.
    """
    symbols = Vocabulary(engine.foundation.target_language.vocabulary.words)
    parts = []
    for rows, batch in engine.batches(sentences):
        arcs = _arcs(engine, batch, edges, symbols)
        parts.append(arcs._replace(batch=take(rows, arcs.batch)))  # numbered over all batches
    arcs = Arcs(
        batch=torch.cat([part.batch for part in parts]),
        source=torch.cat([part.source for part in parts]),
        target=torch.cat([part.target for part in parts]),
        label=torch.cat([part.label for part in parts]),
        scores=torch.cat([part.scores for part in parts]),
    )
    words = [word.replace(" ", _NO_BREAK_SPACE) for word in symbols.words]
    return Lattice(arcs, size=len(sentences), symbols=words)


def _arcs(engine: Engine, batch: Batch, edges: int, symbols: Vocabulary) -> Arcs:
    """Searches one batch and unfolds the result. Copied words are added to `symbols`."""
    weights = engine.search_weights
    language_models = engine.state_scorers()
    # A label holds the words and the features that several of the E searched edges share.
    labels, searched = search_forest(
        engine.forest(batch), weights, language_models, engine.config.search
    )
    first_segment = _SEGMENTS * searched.label[:, None]  # [E, 1]
    segment_rows = first_segment + positions(_SEGMENTS, searched.label)  # [E, 3]
    segments = labels.segments[segment_rows.flatten()]
    segments = segments.filter(is_word(segments.values))
    arcs = unfold(searched.graph, searched.scores, segments, edges)

    # The search's own scores are rounded, and have no gradient, so they are computed again.
    label_scores = weights(labels.features, labels.names)
    edge_scores = take(label_scores, searched.label)
    edge_scores = edge_scores + weights(searched.lm_scores, list(language_models))
    arc_symbols = _symbol_ids(arcs.token, arcs.sentence, batch, symbols)
    arc_scores = lookup(edge_scores, arcs.edge, 0)  # 0 on an arc that carries no edge's score
    return Arcs(arcs.sentence, arcs.source, arcs.target, arc_symbols, arc_scores)


def _symbol_ids(tokens: Tensor, sentence: Tensor, batch: Batch, symbols: Vocabulary) -> Tensor:
    """Gives the symbol of each arc's token, or EPSILON for a negative token, which writes nothing.

    A token packs two numbers: the source position that it copies, counted from 1, and a word's id.
    The position is 0 if the word is not a copy.
    """
    position, ids = unpack(tokens)
    copies = where_true(position > 0)
    source_words = [batch.foundation.as_copied(source).surfaces for source in batch.sentences]
    rows = take(sentence, copies).tolist()
    columns = take(position - 1, copies).tolist()
    copied_words = [source_words[row][column] for row, column in zip(rows, columns, strict=True)]
    ids[copies] = ids.new_tensor(symbols.learn(copied_words))
    return ids.masked_fill(tokens < 0, EPSILON)
