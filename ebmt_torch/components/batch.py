"""What a component is shown while a batch is translated."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.errors import EbmtError
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import UNK

Value = TypeVar("Value")


class Batch:
    """Sentences to translate. A long line comes as several, and none is empty."""

    def __init__(
        self,
        sentences: Sequence[Sentence],
        foundation: Foundation,
        weights: LogLinear,
        is_second_search: bool = False,
        lacked_terms: bool = False,
    ) -> None:
        self.sentences = sentences
        self.foundation = foundation
        self.weights = weights  # those of the search
        self.is_second_search = is_second_search  # the best of the first failed a check
        self.lacked_terms = lacked_terms  # the best of a final pass lacked a term of the glossary
        self.ids = foundation.source_language.encode(sentences)  # a row for each sentence
        self._results: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.sentences)

    @property
    def device(self) -> torch.device:
        return self.ids.values.device

    @property
    def texts(self) -> list[str]:
        return [sentence.text for sentence in self.sentences]

    @property
    def tokens(self) -> list[list[str]]:
        """Each sentence's tokens as they are written. A span counts in these."""
        return [sentence.surfaces for sentence in self.sentences]

    @property
    def target_vocabulary(self) -> Sequence[str]:
        """The word of each target id."""
        return self.foundation.target_language.vocabulary.words

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Give what `compute` gives, and keep it under `key` for other methods and components."""
        if key not in self._results:
            self._results[key] = compute()
        result: Value = self._results[key]
        return result

    def forget(self) -> None:
        """Drop all that `once` has kept."""
        self._results.clear()

    def origins(self, candidates: "Candidates") -> tuple[Ragged, Tensor]:
        """The source position that each word of each candidate likeliest comes from.

        Also each candidate's two log likelihoods [C, 2] by the aligner, one for each direction.
        """
        if candidates._origins is None:
            source, target = self.foundation.stems(self.ids, candidates.ids)
            aligner = self.foundation.aligner
            candidates._origins = aligner.origins(source[candidates.sentence], target)
        return candidates._origins

    def phrases(
        self,
        rows: Sequence[tuple[int, int, int, str]],
        /,
        **features: Tensor | Sequence[float] | float,
    ) -> Options:
        """An option for each row: a sentence's number, its tokens start:end, and their text.

        Each feature has one value for all the rows, or a value for each.
        """
        vocabulary = self.foundation.target_language.vocabulary
        outputs = []
        for sentence, start, end, text in rows:
            has_sentence = 0 <= sentence < len(self)
            if not (has_sentence and 0 <= start < end <= len(self.sentences[sentence])):
                raise EbmtError(f"this batch has no tokens {start}:{end} in sentence {sentence}")
            ids = vocabulary.encode(self.foundation.phrase(text).words)
            if UNK in ids:
                raise EbmtError(
                    f"{text!r} has a word that the corpus lacks; the component that offers it "
                    "must list it in `vocabulary()`"
                )
            outputs.append(ids)
        # [rows, 3]: the sentence, the start and the end
        places = self.ids.values.new_tensor([row[:3] for row in rows]).view(-1, 3)
        labels = Labels.of(Ragged.from_lists(outputs, self.device))
        return Options.of_spans(places[:, 0], places[:, 1:], labels).with_features(**features)


class Candidates:
    """Whole translations of the sentences of a batch, any number of each."""

    def __init__(self, sentence: Tensor, ids: Ragged, write: Callable[[], Sequence[str]]) -> None:
        self.sentence = sentence  # [C]: the one that each translates
        self.ids = ids  # [C] rows of target words; a copy is its kind, or <unk>
        # [C]: whether a network has found that each follows its input, and not a near example
        self.is_vouched: Tensor | None = None
        self._write = cache(write)
        self._origins: tuple[Ragged, Tensor] | None = None  # see `Batch.origins`

    def __len__(self) -> int:
        return len(self.sentence)

    @property
    def texts(self) -> list[str]:
        """The translations as a user would get them. They are only written if a component asks."""
        return list(self._write())
