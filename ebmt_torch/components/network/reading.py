"""What a network is given for a sentence: its subwords, near examples, and features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ebmt_torch.components.drafts import DraftList
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.network.alphabet import Alphabet
from ebmt_torch.components.network.examples import shown_examples
from ebmt_torch.components.network.features import SubwordFeatures
from ebmt_torch.components.network.masking import MaskedSource
from ebmt_torch.models.features.batches import FeaturedIds, extended
from ebmt_torch.models.pretrained.finetuning import PairsOfRows
from ebmt_torch.models.pretrained.network import Rows
from ebmt_torch.text.lines import line_steps
from ebmt_torch.text.messages.marks import without_marks
from ebmt_torch.text.sentence import Sentence

_FEATURED_PER_STEP = 256  # sentences; their features are made in one padded batch


@dataclass(frozen=True)
class InputMaker:
    """Makes a network's inputs, in translating and in training alike."""

    foundation: Foundation
    alphabet: Alphabet
    examples: int = 0  # that each input shows
    modules: Sequence[str] = ()  # the network's feature modules
    features: SubwordFeatures | None = None  # for those
    example_method: str = "edit"

    @property
    def is_plain(self) -> bool:
        """Whether an input is the source and nothing else."""
        return not (self.examples or self.modules)

    def __call__(
        self,
        sentences: Sequence[Sentence],
        spellings: Sequence[MaskedSource],
        drafts: Sequence[DraftList],
        answers: Sequence[str] = (),
    ) -> Rows:
        """`answers` are the targets as the network spells them, and are given only in training."""
        texts, marks_examples = [each.text for each in spellings], "examples" in self.modules
        count = 0 if marks_examples else self.examples
        shown = shown_examples(
            sentences, self.foundation, self.alphabet, count, self.example_method, bool(answers)
        )
        inputs = self.alphabet.network.inputs(texts, shown)
        if (features := self.features) is None:
            return inputs
        rows, targets = [], answers if {"alignment", "voice"} & {*self.modules} else ()
        for start in range(0, len(texts), _FEATURED_PER_STEP):
            own = slice(start, start + _FEATURED_PER_STEP)
            rows += features(texts[own], targets[own], device="cpu")
        if marks_examples:
            sources = [each.text for each in sentences]
            rows = features.with_examples(
                rows, sources, self.examples, self.example_method, bool(answers)
            )
        elif count:
            rows = [
                extended(x, y[len(x["input_ids"]) :]) for x, y in zip(rows, inputs, strict=True)
            ]
        if "prior" in self.modules:
            rows = [
                features.with_drafts(row, [(spelling.encoded(x), score) for x, score in own])
                for row, spelling, own in zip(rows, spellings, drafts, strict=True)
            ]
        return list(map(FeaturedIds, rows))

    def of_pairs(
        self, sources: Sequence[str], targets: Sequence[str], drafts: Mapping[str, DraftList]
    ) -> PairsOfRows:
        """A corpus in the network's subwords. `drafts` has the lists of some of its sources."""
        inputs, outputs = list[Sequence[int]](), list[Sequence[int]]()
        for step in line_steps(len(sources), "Cutting into subwords"):
            sentences = list(map(self.foundation.source_language.tokenize, sources[step]))
            spellings = [MaskedSource(each, self.alphabet) for each in sentences]
            texts = (without_marks(target)[0] for target in targets[step])
            answers = list(map(MaskedSource.encoded, spellings, texts))
            lists = [drafts.get(source, ()) for source in sources[step]]
            inputs += self(sentences, spellings, lists, answers)
            outputs += self.alphabet.network.outputs(answers)
        return inputs, outputs
