"""K-best lists for sentences of the corpus, each from a system that has never seen it."""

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

    table: Ragged  # [S] rows of steps
    numbers: Ragged  # [S] rows of [candidates, features and then BLEU's statistics]
    members: Ragged  # [C] rows

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Tensor) -> "ScoredLists":
        own = self.numbers[rows]
        candidates = take(take(self.numbers.offsets, rows), own.owner) + own.rank
        return ScoredLists(self.table[rows], own, self.members[candidates])

    @staticmethod
    def cat(parts: Sequence["ScoredLists"]) -> "ScoredLists":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return ScoredLists(*map(Ragged.cat, columns))

    @property
    def steps(self) -> Steps:
        return Steps(self.table, self.numbers.owner, self.members)

    @property
    def features(self) -> Tensor:
        return self.numbers.values[:, :-_STATISTICS]

    @property
    def statistics(self) -> Tensor:
        return self.numbers.values[:, -_STATISTICS:]


class _StoredLists(nn.Module):
    """As the result of a stage."""

    def __init__(self) -> None:
        super().__init__()
        self.table = RaggedTable()
        self.numbers = RaggedTable(torch.get_default_dtype())
        self.members = RaggedTable(torch.int32)

    def store(self, lists: ScoredLists) -> None:
        for name, rows in vars(lists).items():
            getattr(self, name).store(rows)

    @property
    def lists(self) -> ScoredLists:
        return ScoredLists(self.table.rows, self.numbers.rows, self.members.rows)


@torch.no_grad()
def scored_lists(model: Translator, corpus: Corpus) -> ScoredLists | None:
    """Of the lines that are one sentence. None if there is no such line."""
    sentences, references = tunable(model, corpus.sources, corpus.references)
    if not sentences:
        return None
    engine = model.engine
    scorer = DevScorer(model, sentences, references)

    def decode(part: tuple[Tensor, Batch]) -> list[ScoredLists]:
        def of_rows(own: slice) -> ScoredLists:
            batch = engine.part_of(part[1], own)
            found, candidates = engine.scored(batch, model.config.candidates)
            steps = find_steps(batch, candidates, engine.find(Collocations))
            batch.forget()
            statistics = scorer(replace(found, sentence=take(part[0][own], found.sentence)))
            sentence, order = found.sentence.sort(stable=True)
            numbers = take(torch.cat([found.features, statistics], 1), order)
            members = steps.members[order]
            return ScoredLists(
                steps.table,
                Ragged.from_owners(numbers, sentence, len(batch)),
                members.with_values(members.values.int()),
            )

        return in_halves(of_rows, 0, len(part[0]))

    batches = engine.batches(sentences)
    parts = spread_map(decode, batches, model.device, "Translating a fold", engine.is_thread_safe)
    order = torch.cat([rows for rows, _ in batches]).argsort()  # batches vary with the machine
    return ScoredLists.cat(list(chain.from_iterable(parts)))[order]


def held_folds(model: Translator, corpus: Pairs, run: Run) -> list[NDArray[np.bool_]]:
    """Masks over the corpus. Those of a large one hold only `tuning.corpus_words` in all."""
    share = run.tuning.corpus_words / len(model.foundation.examples.source.values)
    return corpus.folds(FOLDS, share)


def fold_lists(
    model: Translator, corpus: Pairs, run: Run, fit: Callable[[Pairs], Translator], inputs: Any
) -> list[ScoredLists]:
    """`fit` builds this system from other pairs, and `inputs` stand for it in a stage."""

    def of_fold(is_held: NDArray[np.bool_]) -> ScoredLists:
        with model.device:
            stored = _StoredLists()

        def translate() -> None:
            rest = corpus.select(~is_held)
            # A paraphrase of a stored source would teach that the examples are always right.
            if lists := scored_lists(fit(rest), corpus.select(is_held).unlike(rest).by_source()):
                stored.store(lists)

        run.stages.run("fold", stored, translate, corpus, is_held, run.seed, inputs)
        return stored.lists

    return list(filter(None, map(of_fold, held_folds(model, corpus, run))))
