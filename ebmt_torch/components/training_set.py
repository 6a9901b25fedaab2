"""What a component is shown while it is trained.

A component's `fit` gets a `TrainingSet`, which has the corpus as text, as word ids and with its
word links. Ids come as a `Ragged`: a flat tensor that is cut into rows, one for each sentence. A
setting such as `data.monolingual` names a further file of the user's, which `data` can read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import torch
from torch import nn

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.data import Data
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.ragged import Ragged, sample_rows
from ebmt_torch.ops.spool import RaggedSpool
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.bitext import Bitext
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.text.sentence import Sentence

_LINES_PER_STEP = 4096  # that are held as Python objects at once


@dataclass
class TrainingSet:
    """The pairs of the corpus that are short enough to learn from.

    A stage is a step of training whose result is cached under a hash of its inputs. A stage that
    reads the pairs' ids lists `bitext` among those inputs, and one that reads their links too lists
    `foundation.examples`.
    """

    foundation: Foundation  # the vocabularies, the aligner and the lexicon
    corpus: Pairs  # the pairs as text
    bitext: Bitext  # as word ids
    aligned: AlignedCorpus  # as word ids with their links
    data: Data  # reads the files that the settings name
    stages: Stages  # runs and caches the stages
    seed: int
    _fitted: set[nn.Module] = field(default_factory=set)
    _parses_taken: bool = False

    @property
    def device(self) -> torch.device:
        return self.foundation.device

    @property
    def sources(self) -> Sequence[str]:
        return self.corpus.sources

    @property
    def targets(self) -> Sequence[str]:
        return self.corpus.targets

    @cached_property
    def source_ids(self) -> Ragged:
        return self.aligned.source.long()

    @cached_property
    def target_ids(self) -> Ragged:
        return self.aligned.target.long()

    @property
    def target_vocabulary(self) -> Sequence[str]:
        return self.foundation.target_language.vocabulary.words

    @cached_property
    def sample(self) -> "TrainingSet":
        """Evenly spaced pairs with `data.sample_words` source words, for what is slow or large.

        A stage that reads the sample must list `sample_size` among its inputs.
        """
        rows = sample_rows(self.aligned.source, self.data.config.sample_words)
        corpus = self.corpus.select(rows.cpu().numpy())
        return replace(self, corpus=corpus, aligned=self.aligned[rows])

    @property
    def sample_size(self) -> int:
        return min(self.data.config.sample_words, len(self.aligned.source.values))

    def source_sentences(self, step: slice = slice(None)) -> list[Sentence]:
        """The tokens of the sources in this slice; by default, of all."""
        language = self.foundation.source_language
        return [language.tokenize(line) for line in self.sources[step]]

    @cached_property
    def target_text(self) -> Ragged:
        """The word ids of the targets, and then of the lines of `data.monolingual`, as int32."""
        if not self.data.config.monolingual:
            return self.aligned.target
        language = self.foundation.target_language
        limit = self.foundation.config.max_length
        lines = self.data.monolingual_lines()
        text = RaggedSpool()  # rows that are collected in a file, and not in memory
        for part in self.aligned.target.chunks():
            text.append(part)
        while step := list(islice(lines, _LINES_PER_STEP)):
            sentences = []
            for line in step:
                sentences += language.tokenize(line).split(limit)
            text.append(language.encode(sentences))
        return text.ragged(self.device)

    def take_parses(self) -> str | None:
        """`data.parses`, for the first component that asks: a file holds one kind of parse."""
        taken = self._parses_taken
        self._parses_taken = True
        return None if taken else self.data.config.parses

    def fit(self, component: Any) -> None:
        """Train a component, unless that is done. One may ask this for another that it needs."""
        if component in self._fitted:
            return
        self._fitted.add(component)
        torch.manual_seed(self.seed)
        if component.runs_own_stages or not component.learns:
            component.fit(self)
            return

        def fit() -> None:
            declared = set(component.state_dict())
            component.fit(self)
            new = sorted(set(component.state_dict()) - declared)
            if new:
                raise EbmtError(
                    f"`fit` of {component.name!r} made {new[0]!r}, which loading could not put "
                    "back; make it in `__init__`"
                )

        examples = self.foundation.examples
        with torch.enable_grad():
            self.stages.run(component.name, component, fit, self.corpus, examples, self.seed)
