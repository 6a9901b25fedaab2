"""What our word-based models know of a sentence, as tensors over a network's subwords.

Subwords may cut across words. So each text gets a table of *shares* [subwords, words]: how much of
each subword's letters lies in each word. The subword "s." has 1/2 in "cats" and 1/2 in ".". A
product with that table turns a feature of words into one of subwords.

The result for one sentence is a `FeatureRow`, a dict with `input_ids` and any of these:

- `collocations` [S, S]: how strongly each two of the S source subwords tend to occur together.
- `voice` [3]: whether a Japanese source is passive, potential or neither. `output_voice` is the
  voice that is expected of its translation, and `target_voice` that of a given one.
- `clauses` [S]: the probability that each subword of a Chinese source is in a relative clause.
- `lexicon_ids` and `lexicon` [S, K]: the K likeliest translations of each, and their probabilities.
- `labels` [T] and `alignment` [T, S]: the target, and the aligner's probability of each link.
- `example_marks` [S]: the input may go on with the translations of *examples*, which are similar
  stored pairs. A subword of those is STALE if it translates a word that the source lacks.
- `drafts` and `draft_shares`: our non-neural system's best translations, and their probabilities.

The `Foundation` has the word tokenisers, the aligner and the stored pairs. A `Ragged` holds rows of
ids without padding. A model that is None or `is_idle` gives no feature.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from ebmt_torch.catalogues.messages.marks import size_of
from ebmt_torch.components.clauses.component import Clauses
from ebmt_torch.components.clauses.labels import tag_words
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.drafts import DraftList
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.voice.component import Voice
from ebmt_torch.components.voice.evidence import plain_text
from ebmt_torch.models.pretrained.subwords import Pieces, Tokenizer, overlaps, projection
from ebmt_torch.neural.evidence.examples import (
    Examples,
    ExampleSearch,
    OwnPairs,
    fetch_examples,
    stale_subwords,
)
from ebmt_torch.neural.evidence.lexicon import SubwordLexicon
from ebmt_torch.neural.modules.batches import (
    MATCHING,
    NO_LABEL,
    OF_SOURCE,
    STALE,
    FeatureRow,
    extended,
    unpadded,
)
from ebmt_torch.neural.modules.prior import NO_SUBWORD
from ebmt_torch.ops.ragged import Ragged, length_mask, positions
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.text.language import Language
from ebmt_torch.text.sentence import Sentence

_SHARPNESS = 0.5  # of the softmax over the drafts' scores


def example_subwords(examples: Examples, cutter: Tokenizer) -> list[tuple[list[int], list[bool]]]:
    """The subwords of each example's translation, and which translate a word the input lacks."""
    subwords = []
    for target, is_stale in zip(examples.targets, examples.stale_words(), strict=True):
        ids, pieces = cutter.cut(target, is_target=True)
        words = examples.foundation.target_language.tokenize(target).surfaces
        subwords.append((ids, stale_subwords(pieces, words, is_stale)))
    return subwords


def _without_prefix(pieces: list[str], prefix: str) -> list[str]:
    """Blank the texts of the subwords that spell the prefix, so that they lie in no word."""
    if not prefix:
        return pieces
    prefix_size = size_of(prefix)
    ends = accumulate(size_of(piece.replace("▁", "")) for piece in pieces)
    return ["" if end <= prefix_size else piece for piece, end in zip(pieces, ends, strict=True)]


@dataclass
class SubwordFeatures:
    """Cuts sentences into subwords, and adds the features of each model that is not None."""

    foundation: Foundation
    cutter: Tokenizer
    max_length: int  # in subwords
    prefix: str = ""  # before each source
    collocations: Collocations | None = None
    voice: Voice | None = None
    clauses: Clauses | None = None
    lexicon: SubwordLexicon | None = None
    bare_targets: bool = False  # without special tokens, as they go on from their sources

    def _cut(self, line: str, is_target: bool, language: Language) -> tuple[Pieces, Sentence]:
        """A line's subwords and its words. One that is too long loses the end of its text."""
        prefix = "" if is_target else self.prefix
        is_bare = is_target and self.bare_targets
        ids, pieces = self.cutter.cut(prefix + line, is_target, is_bare)
        pieces = _without_prefix(pieces, prefix)
        sentence = language.tokenize(line)
        excess = len(ids) - self.max_length
        if excess > 0:
            # The special tokens after the text have no text of their own, and must stay.
            text_end = max(place for place, piece in enumerate(pieces) if piece) + 1
            cut = text_end - excess
            kept_words = [
                word for place, word in overlaps(pieces, sentence.surfaces) if place < cut
            ]
            ids = ids[:cut] + ids[text_end:]
            pieces = pieces[:cut] + pieces[text_end:]
            sentence = sentence[: max(kept_words, default=-1) + 1]
        return (ids, pieces), sentence

    def _side(self, lines: Sequence[str], is_target: bool) -> tuple[Ragged, list[Sentence], Tensor]:
        """The lines as ids of subwords and as words, and the shares [B, subwords, words]."""
        foundation = self.foundation
        language = foundation.target_language if is_target else foundation.source_language
        cuts = [self._cut(line, is_target, language) for line in lines]
        subwords = [line_subwords for line_subwords, _ in cuts]
        sentences = [sentence for _, sentence in cuts]
        ids = Ragged.from_lists([line_ids for line_ids, _ in subwords], foundation.device)
        return ids, sentences, projection(subwords, sentences, self._like)

    @property
    def _like(self) -> Tensor:
        """A tensor with the device and the kind of float of the models."""
        return next(self.foundation.aligner.parameters()).detach()

    def _of_source(self, sentences: list[Sentence], words: Ragged, shares: Tensor) -> FeatureRow:
        """The features that need no target, for a whole batch. `shares` are [B, S, words]."""
        batch = {}
        if self.collocations is not None and self.collocations.source_collocations.is_trained:
            strengths = self.collocations.source_collocations(words.padded(), words.lengths)
            batch["collocations"] = shares @ strengths @ shares.mT
        if self.voice is not None and not self.voice.is_idle:
            batch["voice"] = self.voice.tagger([plain_text(sentence) for sentence in sentences])
            batch["output_voice"] = self.voice.of_output(sentences, batch["voice"])
        if self.clauses is not None and not self.clauses.is_idle:
            # Each of the spans [N, 3] is a sentence, a start and an end.
            spans, probs = self.clauses.finder([tag_words(sentence) for sentence in sentences])
            place = positions(shares.shape[2], spans)
            covered = (spans[:, 1:2] <= place) & (place < spans[:, 2:])  # [N, words]
            in_clause = segment_sum(covered * probs[:, None], spans[:, 0], len(sentences))
            batch["clauses"] = (shares * in_clause[:, None]).sum(2)
        if self.lexicon is not None:
            batch["lexicon_ids"], batch["lexicon"] = self.lexicon(self.foundation, words, shares)
        return batch

    def __call__(
        self, sources: Sequence[str], targets: Sequence[str] = (), *, device: str | None = None
    ) -> list[FeatureRow]:
        """With `targets`, also the labels and their features. The rows go to `device`, if given."""
        foundation = self.foundation
        ids, sentences, shares = self._side(sources, is_target=False)
        words = foundation.source_language.encode(sentences)
        batch = {
            "input_ids": ids.padded(self.cutter.pad),
            "attention_mask": length_mask(ids.lengths, shares.shape[1]).long(),
            **self._of_source(sentences, words, shares),
        }
        label_lengths = [0] * len(sources)
        if targets:
            labels, translations, target_shares = self._side(targets, is_target=True)
            target_words = foundation.target_language.encode(translations)
            source_stems, target_stems = foundation.stems(words, target_words)
            links = foundation.aligner.posteriors(source_stems, target_stems)[0]
            if self.voice and "voice" in batch:
                batch["target_voice"] = self.voice.of_output(
                    sentences, batch["voice"], target_words
                )
            batch["labels"] = labels.padded(NO_LABEL)
            # A word's probability is spread over its subwords, so that rows still sum to 1 at most.
            spread = shares / shares.sum(1, keepdim=True).clamp(min=1e-6)
            batch["alignment"] = target_shares @ links.mT @ spread.mT
            label_lengths = labels.lengths.tolist()
        if device is not None:
            batch = {key: value.to(device) for key, value in batch.items()}
        rows = []
        for number, input_length in enumerate(ids.lengths.tolist()):
            rows.append(unpadded(batch, number, input_length, label_lengths[number]))
        return rows

    def with_examples(
        self,
        rows: Sequence[FeatureRow],
        sources: Sequence[str],
        search: ExampleSearch,
        own_pairs: OwnPairs | None,
    ) -> list[FeatureRow]:
        """Each input goes on with the translations of its examples, as far as they fit."""
        inputs = self.foundation.encode_sources(sources)
        examples = fetch_examples(self.foundation, inputs, search, own_pairs)
        subwords = example_subwords(examples, self.cutter)
        results = []
        for row, places in zip(rows, examples.of_each_input(), strict=True):
            longer = row | {"example_marks": torch.full_like(row["input_ids"], OF_SOURCE)}
            for place in places:
                ids, is_stale = subwords[place]
                if len(longer["input_ids"]) + len(ids) <= self.max_length:
                    marks = [STALE if stale else MATCHING for stale in is_stale]
                    longer = extended(longer, ids, marks)
            results.append(longer)
        return results

    def with_drafts(self, row: FeatureRow, drafts: DraftList) -> FeatureRow:
        """The row with these drafts, and their probabilities. An empty list suggests nothing."""
        spelled = self.cutter.labels([text for text, _ in drafts])
        longest = max((len(draft) for draft in spelled), default=0)
        width = min(longest, self.max_length)
        padding = [NO_SUBWORD] * width
        table = [(draft + padding)[:width] for draft in spelled]
        ids = row["input_ids"].new_tensor(table).view(len(table), width)
        scores = ids.new_tensor([score for _, score in drafts], dtype=torch.float)
        return row | {"drafts": ids, "draft_shares": (_SHARPNESS * scores).softmax(0)}
