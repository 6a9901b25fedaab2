"""The voice of each occurrence of a rule in the corpus (§3.3-3.4 of the voice paper)."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.components.voice.features import dependent_features, root_features
from ebmt_torch.components.voice.tagger import VoiceTagger
from ebmt_torch.models.grammar.extraction import SOURCE, Occurrences
from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.text.keys import feature_keys
from ebmt_torch.text.sentence import Sentence


@dataclass(frozen=True)
class VoiceEvidence:
    """The classifier's logits for a corpus, kept in parts so that a rule can take its share."""

    predicate: Tensor = field(
        compare=False
    )  # [pairs, 2]: the root chunk's tokens, start and end; (0, 0) for none
    root_logits: Tensor = field(compare=False)  # [pairs, 3]: the bias and F1
    token_logits: Tensor = field(
        compare=False
    )  # [tokens, 3]: the F2 of each dependent, at its last token
    offsets: Tensor = field(compare=False)  # [pairs + 1], into the tokens
    gapless: bool  # whether rules without gaps carry voice too
    # What the tensors were computed from. It stands for them in the key of a stage.
    basis: tuple[Any, ...] = ()

    def of_rules(self, found: Occurrences) -> Tensor:
        """[N, 3]. A rule over the predicate gets its F1, and the F2 within its gaps (§3.3-3.4)."""
        pair, spans = found.pair.long(), found.spans[:, :, SOURCE].long()
        start, end = take(self.predicate, pair).T
        covers = (spans[:, 0, 0] < end) & (spans[:, 0, 1] > start)
        running = pad(self.token_logits.double().cumsum(0), (0, 0, 1, 0))
        within = running[take(self.offsets, pair)[:, None, None] + spans].diff(dim=2)[:, :, 0]
        if self.gapless:  # all that is known of the sentence, since the input's voice knows it too
            context = take(running[self.offsets].diff(dim=0), pair)
        else:
            context, covers = within[:, 1:].sum(1), covers & (spans[:, 1, 1] > 0)
        chances = (take(self.root_logits, pair) + context.float()).softmax(1)
        return torch.where(covers[:, None], chances, chances.new_tensor([0.0, 0.0, 1.0]))


def plain_text(sentence: Sentence) -> str:
    return "".join(sentence.surfaces).replace(" ", "")


def voice_evidence(
    tagger: VoiceTagger, sentences: Sequence[Sentence], gapless: bool
) -> VoiceEvidence:
    feature_set, classifier = tagger.config.features, tagger.classifier
    offsets = [0, *accumulate(map(len, sentences))]
    roots: list[list[str]] = []
    predicates, dependents, places = [], [], []
    for sentence, frame, offset in zip(
        sentences, tagger.frames(list(map(plain_text, sentences))), offsets, strict=False
    ):
        if frame is None:
            predicates.append((0, 0))
            roots.append([])
            continue
        ends = list(accumulate(len(surface.replace(" ", "")) for surface in sentence.surfaces))
        first, last = (
            bisect_right(ends, frame.root[0].start),
            bisect_left(ends, frame.root[-1].end),
        )
        predicates.append((first, last + 1))
        roots.append(root_features(frame, feature_set))
        for chunk in frame.dependents:
            dependents.append(dependent_features(frame, chunk, feature_set))
            places.append(offset + min(bisect_left(ends, chunk[-1].end), len(ends) - 1))

    device = classifier.bias.device
    spans, token, starts = (
        torch.tensor(values, dtype=torch.long, device=device)
        for values in (predicates, places, offsets)
    )
    root_logits = classifier.evidence(feature_keys(roots, device)) + classifier.bias
    token_logits = segment_sum(
        classifier.evidence(feature_keys(dependents, device)), token, offsets[-1]
    )
    return VoiceEvidence(spans, root_logits, token_logits, starts, gapless)
