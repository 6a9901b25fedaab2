"""The voice of each occurrence of a rule in the corpus (§3.3-3.4 of the voice paper)."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.components.voice.features import dependent_features, root_features
from ebmt_torch.components.voice.tagger import VoiceTagger
from ebmt_torch.models.grammar.extraction import SOURCE, Occurrences
from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import Resizable, empty_ids
from ebmt_torch.text.keys import feature_keys
from ebmt_torch.text.sentence import Sentence


class VoiceEvidence(Resizable):
    """The classifier's logits for a corpus, kept in parts so that a rule can take its share."""

    def __init__(self, gapless: bool) -> None:
        super().__init__()
        self.config = {"gapless": gapless}  # whether rules without gaps carry voice too
        self.predicate: Tensor = empty_ids()  # [pairs, 2]: the root chunk's tokens; (0, 0) for none
        self.root_logits: Tensor = nn.Buffer(torch.zeros(0))  # [pairs, 3]: the bias and F1
        self.offsets: Tensor = empty_ids()  # [pairs + 1], into the tokens
        # [tokens + 1, 3]: the running sum of the F2 of each dependent, at its last token
        self.running: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.double))

    def store(
        self, predicate: Tensor, root_logits: Tensor, token_logits: Tensor, offsets: Tensor
    ) -> None:
        self.predicate = predicate
        self.root_logits = root_logits
        self.offsets = offsets
        self.running = pad(token_logits.double().cumsum(0), (0, 0, 1, 0))

    def of_rules(self, found: Occurrences) -> Tensor:
        """[N, 3]. A rule over the predicate gets its F1, and the F2 within its gaps."""
        pair = found.pair.long()
        spans = found.spans[:, :, SOURCE].long()
        start, end = take(self.predicate, pair).T
        covers = (spans[:, 0, 0] < end) & (spans[:, 0, 1] > start)
        first = take(self.offsets, pair)
        if self.config["gapless"]:  # all that is known of the sentence, as for the input's voice
            context = take(self.running, take(self.offsets, pair + 1)) - take(self.running, first)
        else:
            context = self.running[first[:, None, None] + spans[:, 1:]].diff(dim=2).sum((1, 2))
            covers &= spans[:, 1, 1] > 0
        probs = (take(self.root_logits, pair) + context).float().softmax(1)
        return torch.where(covers[:, None], probs, probs.new_tensor([0.0, 0.0, 1.0]))


def plain_text(sentence: Sentence) -> str:
    return "".join(sentence.surfaces).replace(" ", "")


def corpus_logits(tagger: VoiceTagger, sentences: Sequence[Sentence]) -> tuple[Tensor, ...]:
    """What `VoiceEvidence.store` takes, but for the offsets."""
    feature_set = tagger.config.features
    classifier = tagger.classifier
    offsets = [0, *accumulate(map(len, sentences))]
    roots: list[list[str]] = []
    predicates = []
    dependents = []
    places = []
    frames = tagger.frames(texts := list(map(plain_text, sentences)))
    for sentence, frame, offset in zip(sentences, frames, offsets, strict=False):
        if frame is None:
            predicates.append((0, 0))
            roots.append([])
            continue
        ends = list(accumulate(len(surface.replace(" ", "")) for surface in sentence.surfaces))
        first = bisect_right(ends, frame.root[0].start)
        last = bisect_left(ends, frame.root[-1].end)
        predicates.append((first, last + 1))
        roots.append(root_features(frame, feature_set))
        for chunk in frame.dependents:
            dependents.append(dependent_features(frame, chunk, feature_set))
            places.append(offset + min(bisect_left(ends, chunk[-1].end), len(ends) - 1))

    device = classifier.bias.device
    spans, token = (
        torch.tensor(values, dtype=torch.long, device=device) for values in (predicates, places)
    )
    root_logits = classifier.evidence(feature_keys(roots, device)) + classifier.bias
    token_logits = segment_sum(
        classifier.evidence(feature_keys(dependents, device)), token, offsets[-1]
    )
    return spans, root_logits + tagger.encoded_logits(texts, frames), token_logits
