"""What a component is shown while a batch is translated.

A `Batch` has the input sentences, and a `Candidates` whole translations of them. Both give word ids
as a `Ragged`: a flat tensor that is cut into rows. Through the `Foundation`, a component reaches
what every translator has: the tokenisers, the vocabularies, the word aligner and the stored pairs.

A sentence may be translated again. If its best translation fails a check, as by losing a negation,
there is a *second search* with fewer options. If a network left out a term that the user's
glossary demands, it gets another try with the term put into its input.
"""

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
        self.weights = weights  # the log-linear model by which the search scores features
        self.is_second_search = is_second_search
        self.lacked_terms = lacked_terms  # whether this is that other try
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
            # The aligner knows words by their stems.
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

        An *option* offers the search a translation for a span of the input. So the row
        `(0, 2, 3, "咖啡")` says that the third token of the first sentence may become 咖啡.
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
        labels = Labels.of(Ragged.from_lists(outputs, self.device))  # what each option writes
        return Options.of_spans(places[:, 0], places[:, 1:], labels).with_features(**features)


class Candidates:
    """Whole translations of the sentences of a batch, any number of each."""

    def __init__(self, sentence: Tensor, ids: Ragged, write: Callable[[], Sequence[str]]) -> None:
        self.sentence = sentence  # [C]: the one that each translates
        # [C] rows of target word ids. A number or a URL that is copied from the input has the id
        # of its kind, such as that of all numbers, and any other copied word that of <unk>.
        self.ids = ids
        # [C], if the translator has a neural network: whether that finds the candidate far likelier
        # for this input than for a similar stored sentence. Checks then doubt it less.
        self.is_vouched: Tensor | None = None
        self._write = cache(write)
        self._origins: tuple[Ragged, Tensor] | None = None  # see `Batch.origins`

    def __len__(self) -> int:
        return len(self.sentence)

    @property
    def texts(self) -> list[str]:
        """The translations as a user would get them. They are only written if a component asks."""
        return list(self._write())
