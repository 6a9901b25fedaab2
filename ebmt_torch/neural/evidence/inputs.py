"""What a network is given for a sentence: its subwords, the memory's help, and features."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ebmt_torch.catalogues.messages.marks import without_marks
from ebmt_torch.components.drafts import DraftList
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.neural.backbone.messages import Help, Pair
from ebmt_torch.neural.backbone.network import PairsOfRows, Rows
from ebmt_torch.neural.evidence.examples import LEAST_MATCH, OwnPairs
from ebmt_torch.neural.evidence.help import Helper
from ebmt_torch.neural.evidence.subword_features import SubwordFeatures
from ebmt_torch.neural.modules.batches import FeaturedIds, extended
from ebmt_torch.neural.text.alphabet import Alphabet
from ebmt_torch.neural.text.masking import MaskedSource
from ebmt_torch.text.lines import line_steps
from ebmt_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

_FEATURED_PER_STEP = 256  # sentences; their features are made in one padded batch
# For an encoder in translating, as it also copies what a farther example says differently.
_LEAST_TRUSTED_MATCH = 0.6


@dataclass(frozen=True)
class InputMaker:
    """Makes a network's inputs, in translating and in training alike."""

    foundation: Foundation
    alphabet: Alphabet
    helper: Helper | None = None  # if an input shows examples, or other help
    modules: Sequence[str] = ()  # the network's feature modules
    features: SubwordFeatures | None = None  # for those

    @property
    def is_plain(self) -> bool:
        """Whether an input is the source and nothing else."""
        return self.helper is None and not self.modules

    @property
    def needs_drafts(self) -> bool:
        return "prior" in self.modules or (self.helper is not None and "draft" in self.helper.parts)

    def __call__(
        self,
        sentences: Sequence[Sentence],
        spellings: Sequence[MaskedSource],
        drafts: Sequence[DraftList],
        answers: Sequence[str] = (),
        own: OwnPairs | None = None,
    ) -> Rows:
        """In training, `answers` are the targets as the network spells them, of the `own` pairs."""
        texts = [each.text for each in spellings]
        marks_examples = "examples" in self.modules
        helps = [] if marks_examples else self._helps(sentences, spellings, drafts, own)
        inputs = self.alphabet.network.inputs(texts, helps)
        if (features := self.features) is None:
            return inputs

        rows = []
        targets = answers if {"alignment", "voice"} & {*self.modules} else ()
        for start in range(0, len(texts), _FEATURED_PER_STEP):
            step = slice(start, start + _FEATURED_PER_STEP)
            rows += features(texts[step], targets[step], device="cpu")
        if marks_examples and self.helper is not None:
            search = replace(self.helper.search, threshold=LEAST_MATCH)
            rows = features.with_examples(rows, [each.text for each in sentences], search, own)
        elif helps:
            pairs = zip(rows, inputs, strict=True)
            rows = [extended(row, ids[len(row["input_ids"]) :]) for row, ids in pairs]
        if "prior" in self.modules:
            rows = [
                features.with_drafts(row, [(spelling.encoded(x), score) for x, score in options])
                for row, spelling, options in zip(rows, spellings, drafts, strict=True)
            ]
        return list(map(FeaturedIds, rows))

    def _helps(
        self,
        sentences: Sequence[Sentence],
        spellings: Sequence[MaskedSource],
        drafts: Sequence[DraftList],
        own: OwnPairs | None,
    ) -> list[Help]:
        """As the network spells them."""
        if (helper := self.helper) is None:
            return []
        if not self.alphabet.network.is_prompted:
            threshold = _LEAST_TRUSTED_MATCH if own is None else LEAST_MATCH
            helper = replace(helper, search=replace(helper.search, threshold=threshold))
        helps = helper(sentences, [options[0][0] if options else "" for options in drafts], own)
        return [
            replace(
                given,
                examples=list(map(self._spelled, given.examples)),
                draft=spelling.encoded(given.draft) if given.draft else "",
            )
            for given, spelling in zip(helps, spellings, strict=True)
        ]

    def _spelled(self, example: Pair) -> Pair:
        source, target = example
        spelling = MaskedSource(self.foundation.source_language.tokenize(source), self.alphabet)
        return spelling.text, spelling.encoded(
            self.foundation.target_language.tokenize(target).text
        )

    def of_pairs(
        self, sources: Sequence[str], targets: Sequence[str], drafts: Mapping[str, DraftList]
    ) -> PairsOfRows:
        """A corpus in the network's subwords. `drafts` has the lists of some of its sources.

        A pair that is too long is left out, as half of one would teach the network to stop early.
        """
        network = self.alphabet.network
        inputs = list[Sequence[int]]()
        outputs = list[Sequence[int]]()
        for step in line_steps(len(sources), "Cutting into subwords"):
            pairs = []
            sentences = []
            spellings = []
            answers = []
            for source, target in zip(sources[step], targets[step], strict=True):
                sentence = self.foundation.source_language.tokenize(source)
                spelling = MaskedSource(sentence, self.alphabet)
                answer = spelling.encoded(without_marks(target)[0])
                if network.can_learn(spelling.text, answer):
                    pairs.append((source, target))
                    sentences.append(sentence)
                    spellings.append(spelling)
                    answers.append(answer)
            if pairs:
                lists = [drafts.get(source, ()) for source, _ in pairs]
                own = None if self.helper is None else OwnPairs(self.foundation, pairs)
                inputs += self(sentences, spellings, lists, answers, own)
                outputs += network.outputs(answers)
        if len(inputs) < len(sources):
            left_out = len(sources) - len(inputs)
            logger.warning("%d pairs are too long for the network, and are left out", left_out)
        return inputs, outputs
