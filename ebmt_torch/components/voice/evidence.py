"""The voice of each occurrence of a rule in the corpus (§3.3-3.4 of the voice paper).

The paper is that of Wang, Xu, Ming, Chen and Zhang. A linear classifier says whether the main
predicate of a Japanese sentence is passive, potential or other. It reads *chunks*, which are
content words with their particles and endings, and its logits are a sum of two parts. F1 comes from
the *root* chunk, which holds the main predicate, and F2 from each chunk that depends on it. A
*frame* lists these chunks.

The parts are kept by token, so that a translation rule can add up those that it covers. In 彼に
叱られた, "was scolded by him", the root is 叱られた and 彼に, "by him", depends on it. The rule "X
叱られた" gets the root's F1, and the F2 of 彼に, which lies in its gap. A rule for 彼に alone does
not touch the root, and counts as other.

`Occurrences` lists the places where rules were cut: a sentence `pair`, and the spans of the rule
and of its two gaps. `take(a, i)` is `a[i]`.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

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
        """Keep the fields of a corpus's `CorpusLogits`, and where each pair's tokens start."""
        self.predicate = predicate
        self.root_logits = root_logits
        self.offsets = offsets
        self.running = pad(token_logits.double().cumsum(0), (0, 0, 1, 0))

    def of_rules(self, occurrences: Occurrences) -> Tensor:
        """[N, 3]: the probability of each voice, for each occurrence of a rule.

        A rule that overlaps the root gets its F1, and any other rule has the voice other. With
        `gapless`, it also gets the F2 of the whole sentence. Without, it must have a gap, and gets
        only the F2 within its gaps.
        """
        pair = occurrences.pair.long()
        # [N, 3, 2]: the start and end of the whole rule, and of its two gaps
        spans = occurrences.spans[:, :, SOURCE].long()
        predicate_start, predicate_end = take(self.predicate, pair).T
        has_voice = (spans[:, 0, 0] < predicate_end) & (spans[:, 0, 1] > predicate_start)
        if self.config["gapless"]:  # use all the dependents, as is done for an input
            dependent_logits = self._in_sentences(pair)
        else:
            dependent_logits = self._in_gaps(pair, spans[:, 1:])
            has_voice &= spans[:, 1, 1] > 0  # a missing gap ends at 0
        probs = (take(self.root_logits, pair) + dependent_logits).float().softmax(1)
        surely_other = probs.new_tensor([0.0, 0.0, 1.0])
        return torch.where(has_voice[:, None], probs, surely_other)

    def _in_sentences(self, pair: Tensor) -> Tensor:
        """[N, 3]: the F2 of all the dependents of each `pair` [N]."""
        sum_at_start = take(self.running, take(self.offsets, pair))
        sum_at_end = take(self.running, take(self.offsets, pair + 1))
        return sum_at_end - sum_at_start

    def _in_gaps(self, pair: Tensor, gaps: Tensor) -> Tensor:
        """[N, 3]: the F2 of the dependents that end within `gaps` [N, 2, 2]."""
        first_token = take(self.offsets, pair)
        # The running sum at a gap's end, less that at its start, is the sum within the gap.
        by_gap = self.running[first_token[:, None, None] + gaps].diff(dim=2)  # [N, 2, 1, 3]
        return by_gap.sum((1, 2))


def plain_text(sentence: Sentence) -> str:
    """The sentence as it is written, without spaces."""
    return "".join(sentence.surfaces).replace(" ", "")


class CorpusLogits(NamedTuple):
    """The classifier's logits for B sentences, in parts."""

    predicate: Tensor  # [B, 2]: the start and end of the root chunk's tokens; (0, 0) for none
    root_logits: Tensor  # [B, 3]: the bias, F1, and what an encoder adds
    token_logits: Tensor  # [tokens, 3]: the F2 of each dependent, at its last token


def corpus_logits(tagger: VoiceTagger, sentences: Sequence[Sentence]) -> CorpusLogits:
    """Run the classifier on the root chunk and on each dependent of these sentences."""
    feature_set = tagger.config.features
    classifier = tagger.classifier
    texts = [plain_text(sentence) for sentence in sentences]
    frames = tagger.frames(texts)
    offsets = [0, *accumulate(len(sentence) for sentence in sentences)]

    predicate_spans = []
    root_rows: list[list[str]] = []  # the features of each sentence's root
    dependent_rows = []  # and those of each dependent
    dependent_tokens = []  # the last token of each dependent, counted through all the sentences
    for sentence, frame, offset in zip(sentences, frames, offsets[:-1], strict=True):
        if frame is None:
            predicate_spans.append((0, 0))
            root_rows.append([])
            continue
        # A frame counts characters, and a rule counts tokens.
        token_lengths = [len(surface.replace(" ", "")) for surface in sentence.surfaces]
        token_ends = list(accumulate(token_lengths))
        first = bisect_right(token_ends, frame.root[0].start)
        last = bisect_left(token_ends, frame.root[-1].end)
        predicate_spans.append((first, last + 1))
        root_rows.append(root_features(frame, feature_set))
        for chunk in frame.dependents:
            dependent_rows.append(dependent_features(frame, chunk, feature_set))
            last = min(bisect_left(token_ends, chunk[-1].end), len(token_ends) - 1)
            dependent_tokens.append(offset + last)

    device = classifier.bias.device
    predicate = torch.tensor(predicate_spans, dtype=torch.long, device=device)
    token = torch.tensor(dependent_tokens, dtype=torch.long, device=device)
    root_logits = classifier.evidence(feature_keys(root_rows, device)) + classifier.bias
    dependent_logits = classifier.evidence(feature_keys(dependent_rows, device))
    token_logits = segment_sum(dependent_logits, token, offsets[-1])
    root_logits = root_logits + tagger.encoded_logits(texts, frames)
    return CorpusLogits(predicate, root_logits, token_logits)
