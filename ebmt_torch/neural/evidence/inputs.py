"""What a network is given for a sentence: its subwords, any help, and any features.

A sentence's *spelling* is its `MaskedSource`: the text as the network reads it, with names in place
of URLs, placeholders and the like. "Open %s" is spelled "Open X1", and `encoded` masks a
translation in the same way. The `Alphabet` has the network, and knows which letters it can read.

*Help* is text that goes into the input, and a `Helper` finds it. It may be *examples*, which are
stored pairs whose sources are similar, or a *draft*, which is our non-neural system's translation.
An example's *match* is that similarity, from 0 to 1. With one example, an encoder reads:

    Open X1 </s> Fermer X1 </s>

*Features* are tensors that go along with the ids, for small *modules* that were added to the
network. The module `prior` reads drafts, and `examples` reads which subwords are an example's.
`FeaturedIds` is a list of ids that carries its features.

In training, `OwnPairs` keeps a pair from being its own example. The `Foundation` has the stored
pairs and the word tokenisers.
"""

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
# When it translates, an encoder is shown only examples with this match, which is stricter than in
# training. From a farther one, it would also copy the words that do not fit the input.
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
        shows_draft = self.helper is not None and "draft" in self.helper.parts
        return shows_draft or "prior" in self.modules

    def __call__(
        self,
        sentences: Sequence[Sentence],
        spellings: Sequence[MaskedSource],
        drafts: Sequence[DraftList],
        answers: Sequence[str] = (),
        own_pairs: OwnPairs | None = None,
    ) -> Rows:
        """The input ids for each sentence, which carry its features if the network has modules.

        In training, `answers` are the targets of `own_pairs`, as the network spells them.
        """
        texts = [spelling.text for spelling in spellings]
        # The module for examples gets them below, with a mark for each subword.
        marks_examples = "examples" in self.modules
        helps = [] if marks_examples else self._helps(sentences, spellings, drafts, own_pairs)
        inputs = self.alphabet.network.inputs(texts, helps)
        features = self.features
        if features is None:
            return inputs

        needs_targets = "alignment" in self.modules or "voice" in self.modules
        targets = answers if needs_targets else ()
        rows = []
        for start in range(0, len(texts), _FEATURED_PER_STEP):
            step = slice(start, start + _FEATURED_PER_STEP)
            rows += features(texts[step], targets[step], device="cpu")
        if marks_examples and self.helper is not None:
            search = replace(self.helper.search, threshold=LEAST_MATCH)
            sources = [sentence.text for sentence in sentences]
            rows = features.with_examples(rows, sources, search, own_pairs)
        elif helps:
            for number, (row, ids) in enumerate(zip(rows, inputs, strict=True)):
                help_ids = ids[len(row["input_ids"]) :]  # what follows the source
                rows[number] = extended(row, help_ids)
        if "prior" in self.modules:
            for number, (spelling, options) in enumerate(zip(spellings, drafts, strict=True)):
                spelled = [(spelling.encoded(text), score) for text, score in options]
                rows[number] = features.with_drafts(rows[number], spelled)
        return [FeaturedIds(row) for row in rows]

    def _helps(
        self,
        sentences: Sequence[Sentence],
        spellings: Sequence[MaskedSource],
        drafts: Sequence[DraftList],
        own_pairs: OwnPairs | None,
    ) -> list[Help]:
        """The help for each sentence, with its examples and draft as the network spells them."""
        helper = self.helper
        if helper is None:
            return []
        if not self.alphabet.network.is_prompted:
            threshold = _LEAST_TRUSTED_MATCH if own_pairs is None else LEAST_MATCH
            search = replace(helper.search, threshold=threshold)
            helper = replace(helper, search=search)
        best_drafts = [options[0][0] if options else "" for options in drafts]
        helps = []
        for offered, spelling in zip(
            helper(sentences, best_drafts, own_pairs), spellings, strict=True
        ):
            examples = [self._spelled(example) for example in offered.examples]
            draft = spelling.encoded(offered.draft) if offered.draft else ""
            helps.append(replace(offered, examples=examples, draft=draft))
        return helps

    def _spelled(self, example: Pair) -> Pair:
        source, target = example
        spelling = MaskedSource(self.foundation.source_language.tokenize(source), self.alphabet)
        translation = self.foundation.target_language.tokenize(target)
        return spelling.text, spelling.encoded(translation.text)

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
                draft_lists = [drafts.get(source, ()) for source, _ in pairs]
                own_pairs = None if self.helper is None else OwnPairs(self.foundation, pairs)
                inputs += self(sentences, spellings, draft_lists, answers, own_pairs)
                outputs += network.outputs(answers)
        if len(inputs) < len(sources):
            left_out = len(sources) - len(inputs)
            logger.warning("%d pairs are too long for the network, and are left out", left_out)
        return inputs, outputs
