"""Our features of a sentence, laid over a network's subwords."""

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
    """The subwords of each translation, and whether each is stale."""
    found = []
    for target, is_stale in zip(examples.targets, examples.stale_words(), strict=True):
        ids, pieces = cutter.cut(target, is_target=True)
        words = examples.foundation.target_language.tokenize(target).surfaces
        found.append((ids, stale_subwords(pieces, words, is_stale)))
    return found


@dataclass
class SubwordFeatures:
    """Cuts sentences into subwords, and gives each the features of the parts that it is given."""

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
        """The prefix spells none of our words. What is too long loses the end of its text."""
        prefix = "" if is_target else self.prefix
        is_bare = is_target and self.bare_targets
        ids, texts = self.cutter.cut(prefix + line, is_target, is_bare)
        sentence = language.tokenize(line)
        sizes = accumulate(size_of(text.replace("▁", "")) for text in texts)
        texts = [
            "" if prefix and size <= size_of(prefix) else x
            for x, size in zip(texts, sizes, strict=True)
        ]
        if (extra := len(ids) - self.max_length) > 0:
            end = max(at for at, text in enumerate(texts) if text) + 1
            kept = [word for at, word in overlaps(texts, sentence.surfaces) if at < end - extra]
            ids = ids[: end - extra] + ids[end:]
            texts = texts[: end - extra] + texts[end:]
            sentence = sentence[: max(kept, default=-1) + 1]
        return (ids, texts), sentence

    def _side(self, lines: Sequence[str], is_target: bool) -> tuple[Ragged, list[Sentence], Tensor]:
        foundation = self.foundation
        language = foundation.target_language if is_target else foundation.source_language
        cuts = [self._cut(line, is_target, language) for line in lines]
        pieces = [x for x, _ in cuts]
        sentences = [y for _, y in cuts]
        ids = Ragged.from_lists([row for row, _ in pieces], foundation.device)
        return ids, sentences, projection(pieces, sentences, self._like)

    @property
    def _like(self) -> Tensor:
        """It has the device and the kind of float of the models."""
        return next(self.foundation.aligner.parameters()).detach()

    def _of_source(self, sentences: list[Sentence], words: Ragged, shares: Tensor) -> FeatureRow:
        """`shares` [B, S, words] lays the subwords over the words."""
        batch = {}
        if self.collocations and (table := self.collocations.source_collocations).is_trained:
            batch["collocations"] = shares @ table(words.padded(), words.lengths) @ shares.mT
        if self.voice and not self.voice.is_idle:
            batch["voice"] = self.voice.tagger(list(map(plain_text, sentences)))
            batch["output_voice"] = self.voice.of_output(sentences, batch["voice"])
        if self.clauses and not self.clauses.is_idle:
            spans, probs = self.clauses.finder(list(map(tag_words, sentences)))
            place = positions(shares.shape[2], spans)
            covered = (spans[:, 1:2] <= place) & (place < spans[:, 2:])
            inside = segment_sum(covered * probs[:, None], spans[:, 0], len(sentences))
            batch["clauses"] = (shares * inside[:, None]).sum(2)
        if self.lexicon:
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
        sizes = [0] * len(sources)
        if targets:
            labels, translations, target_shares = self._side(targets, is_target=True)
            target_words = foundation.target_language.encode(translations)
            links = foundation.aligner.posteriors(*foundation.stems(words, target_words))[0]
            if self.voice and "voice" in batch:
                batch["target_voice"] = self.voice.of_output(
                    sentences, batch["voice"], target_words
                )
            batch["labels"] = labels.padded(NO_LABEL)
            # A word's probability is spread over its subwords, so that rows still sum to 1 at most.
            spread = shares / shares.sum(1, keepdim=True).clamp(min=1e-6)
            batch["alignment"] = target_shares @ links.mT @ spread.mT
            sizes = labels.lengths.tolist()
        batch = {key: x.to(device or x.device) for key, x in batch.items()}
        lengths = enumerate(zip(ids.lengths.tolist(), sizes, strict=True))
        return [unpadded(batch, at, *own) for at, own in lengths]

    def with_examples(
        self,
        rows: Sequence[FeatureRow],
        sources: Sequence[str],
        search: ExampleSearch,
        own: OwnPairs | None,
    ) -> list[FeatureRow]:
        """Each input goes on with the translations of its examples, as far as they fit."""
        inputs = self.foundation.encode_sources(sources)
        examples = fetch_examples(self.foundation, inputs, search, own)
        subwords = example_subwords(examples, self.cutter)
        results = []
        for row, places in zip(rows, examples.of_each_input(), strict=True):
            longer = row | {"example_marks": torch.full_like(row["input_ids"], OF_SOURCE)}
            for ids, is_stale in (subwords[at] for at in places):
                if len(longer["input_ids"]) + len(ids) <= self.max_length:
                    longer = extended(longer, ids, [STALE if x else MATCHING for x in is_stale])
            results.append(longer)
        return results

    def with_drafts(self, row: FeatureRow, drafts: DraftList) -> FeatureRow:
        """An empty list leaves the network to itself."""
        spelled = self.cutter.labels([text for text, _ in drafts])
        width = min(max(map(len, spelled), default=0), self.max_length)
        table = [(ids + [NO_SUBWORD] * width)[:width] for ids in spelled]
        ids = row["input_ids"].new_tensor(table).view(len(table), width)
        scores = ids.new_tensor([score for _, score in drafts], dtype=torch.float)
        return row | {"drafts": ids, "draft_shares": (_SHARPNESS * scores).softmax(0)}
