"""K-best lists for sentences of the corpus, each from a system that has never seen it.

A system keeps its training sentences as *examples*, and would translate them perfectly. So the
corpus is cut into *folds*, and each is translated by a system that is built from the rest.

A candidate is kept as its features, its BLEU statistics (lengths and n-gram counts) and its
*steps*. A step is one written word with *facts* about its context, such as the word before it and
the source word that it translates. The candidates of a sentence share most steps, which are stored
once. Simplified, for "Ich mag Tee" and "Ich mag Kaffee":

    table       0: Ich      1: mag after Ich        2: Tee after mag        3: Kaffee after mag
    members     [0, 1, 2] and [0, 1, 3]

A `Ragged` is a flat tensor of `values` that is cut into rows, which start at its `offsets`.
`take(a, i)` is `a[i]`. A *stage* is a step of training whose result, a module, is cached under a
*key* that is a hash of its inputs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.corrections.steps import Steps, find_steps
from ebmt_torch.ops.devices import in_halves
from ebmt_torch.ops.parallel import spread_map
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.systems.engine import Engine
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.training.run import Run
from ebmt_torch.training.tuning import DevScorer, tunable

FOLDS = 4  # each fold's system learns from the other three
_STATISTICS = 10  # the columns of `bleu_statistics`


@dataclass(frozen=True)
class ScoredLists:
    """The k-best lists of S sentences, with all that training needs of their C candidates."""

    table: Ragged  # [S] rows of [steps, facts]: the distinct steps of each sentence
    numbers: Ragged  # [S] rows of [candidates, features and then BLEU's statistics]
    members: Ragged  # [C] rows: the steps that each candidate takes, numbered within its sentence

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Tensor) -> "ScoredLists":
        """Gives the lists of some of the sentences."""
        numbers = self.numbers[rows]
        first_candidate = take(self.numbers.offsets, rows)
        # `owner` is the list that each candidate is in, and `rank` its place there.
        candidates = take(first_candidate, numbers.owner) + numbers.rank
        return ScoredLists(self.table[rows], numbers, self.members[candidates])

    @staticmethod
    def cat(parts: Sequence["ScoredLists"]) -> "ScoredLists":
        return ScoredLists(
            Ragged.cat([part.table for part in parts]),
            Ragged.cat([part.numbers for part in parts]),
            Ragged.cat([part.members for part in parts]),
        )

    @property
    def sentence(self) -> Tensor:
        """[C]: the sentence that each candidate translates."""
        return self.numbers.owner

    @property
    def steps(self) -> Steps:
        return Steps(self.table, self.sentence, self.members)

    @property
    def features(self) -> Tensor:
        return self.numbers.values[:, :-_STATISTICS]

    @property
    def statistics(self) -> Tensor:
        return self.numbers.values[:, -_STATISTICS:]


class _StoredLists(nn.Module):
    """`ScoredLists` as a module, so that a stage can cache them."""

    def __init__(self) -> None:
        super().__init__()
        self.table = RaggedTable()
        self.numbers = RaggedTable(torch.get_default_dtype())
        self.members = RaggedTable(torch.int32)

    def store(self, lists: ScoredLists) -> None:
        self.table.store(lists.table)
        self.numbers.store(lists.numbers)
        self.members.store(lists.members)

    @property
    def lists(self) -> ScoredLists:
        return ScoredLists(self.table.rows, self.numbers.rows, self.members.rows)


def _lists_of_batch(engine: Engine, batch: Batch, rows: Tensor, scorer: DevScorer) -> ScoredLists:
    """Translates a batch, whose sentences are these `rows` of those that the scorer knows."""
    decoded, candidates = engine.scored(batch, engine.config.candidates)
    steps = find_steps(batch, candidates, engine.find(Collocations))
    batch.forget()
    statistics = scorer(replace(decoded, sentence=take(rows, decoded.sentence)))

    sentence, by_sentence = decoded.sentence.sort(stable=True)
    numbers = take(torch.cat([decoded.features, statistics], 1), by_sentence)
    members = steps.members[by_sentence]
    return ScoredLists(
        steps.table,
        Ragged.from_owners(numbers, sentence, len(batch)),
        members.with_values(members.values.int()),  # half the size of int64
    )


@torch.no_grad()
def scored_lists(model: Translator, corpus: Corpus) -> ScoredLists | None:
    """Gives the lists of the lines that are one sentence, or None if there is no such line."""
    sentences, references = tunable(model, corpus.sources, corpus.references)
    if not sentences:
        return None
    engine = model.engine
    scorer = DevScorer(model, sentences, references)

    def decode(rows_and_batch: tuple[Tensor, Batch]) -> list[ScoredLists]:
        rows, batch = rows_and_batch

        def decode_part(part: slice) -> ScoredLists:
            return _lists_of_batch(engine, engine.part_of(batch, part), rows[part], scorer)

        # This tries the whole batch, and halves it for as long as the memory runs out.
        return in_halves(decode_part, 0, len(rows))

    batches = engine.batches(sentences)
    parts = spread_map(decode, batches, model.device, "Translating a fold", engine.is_thread_safe)
    # Batches vary with the machine, so the lists go back into the order of the corpus.
    corpus_order = torch.cat([rows for rows, _ in batches]).argsort()
    in_batch_order = ScoredLists.cat(list(chain.from_iterable(parts)))
    return in_batch_order[corpus_order]


def held_folds(model: Translator, corpus: Pairs, run: Run) -> list[NDArray[np.bool_]]:
    """Gives a mask over the corpus for each fold. A large corpus is only partly in them."""
    source_words = len(model.foundation.examples.source.values)
    share = run.tuning.corpus_words / source_words
    return corpus.folds(FOLDS, share)


def fold_lists(
    model: Translator, corpus: Pairs, run: Run, fit: Callable[[Pairs], Translator], inputs: Any
) -> list[ScoredLists]:
    """Gives the lists of each fold that has any.

    `fit` builds this system from other pairs, and `inputs` stand for it in a stage's key.
    """

    def lists_of_fold(is_held: NDArray[np.bool_]) -> ScoredLists:
        with model.device:
            stored = _StoredLists()

        def translate() -> None:
            rest = corpus.select(~is_held)
            fold_model = fit(rest)
            # Sources that share a target with the rest are left out. The system would have their
            # very translation stored, and training would learn that examples are always right.
            held = corpus.select(is_held).unlike(rest)
            lists = scored_lists(fold_model, held.by_source())
            del fold_model  # storing takes memory too
            if lists:
                stored.store(lists)

        run.stages.run("fold", stored, translate, corpus, is_held, run.seed, inputs)
        return stored.lists

    folds = [lists_of_fold(is_held) for is_held in held_folds(model, corpus, run)]
    return [lists for lists in folds if len(lists)]
