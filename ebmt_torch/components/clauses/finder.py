"""Finding relative clauses in POS-tagged Chinese with a CRF (Wang, Chang and Yu)."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ebmt_torch.components.clauses.characters import CharacterTagger
from ebmt_torch.components.clauses.encoded import EncodedCrf
from ebmt_torch.components.clauses.features import TEMPLATES, feature_table
from ebmt_torch.components.clauses.labels import Labelled
from ebmt_torch.components.clauses.marks import (
    DE,
    VERB,
    Token,
    relativiser,
    repair,
    retag,
    units,
    verbs_used_as_nouns,
    word_class,
)
from ebmt_torch.components.clauses.spans import likeliest_spans, spans_of_paths
from ebmt_torch.components.clauses.words import spans_in_words
from ebmt_torch.errors import require_at_least, require_choice
from ebmt_torch.io.formats.tagged import Span
from ebmt_torch.io.shipped import load_shipped
from ebmt_torch.models.pretrained.encoder import EncoderConfig, TextEncoder
from ebmt_torch.models.tagging.crf import CRF
from ebmt_torch.models.tagging.feature_crf import TAGGED_PER_BATCH, FeatureCrf
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.ragged import Ragged, buckets, take
from ebmt_torch.ops.tables import KeyIndex
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.keys import text_key

# Our states split the I tag, so that a chain remembers how much of a clause it has seen.
_STATES = {
    "paper": ("O", "B", "I"),
    "full": ("O", "B", "B verb", "I", "I verb", "I after verb", "I de", "I modifier", "I head"),
}
_PATHS = 30  # a span's probability is summed over this many best paths
_THRESHOLD = 0.25  # each of these two did best on the treebank's dev set
_THRESHOLD_OF_SHIPPED = 0.45
_LONGEST_PIECE = 200  # words of one chain; a longer sentence is cut, to bound the memory
_SPARSE_SHARE = 0.3  # beside an encoder; the two are trained apart, as either could fit the labels


@dataclass
class ClauseConfig(EncoderConfig):
    """The settings of the clause tagger, and the keys of `model=clauses`."""

    name: str = "clauses"
    features: str = "full"
    units: bool = False  # tag the stretches between punctuation one by one
    repair: bool = False
    threshold: float | None = None  # the least probability of a span; 0 takes the Viterbi path
    l2: float = 1.0
    steps: int = 150

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("features", self.features, TEMPLATES)
        require_at_least(0, l2=self.l2, threshold=self.threshold or 0)
        require_at_least(1, steps=self.steps)

    @property
    def suits_shipped(self) -> bool:
        """Whether nothing is set that only a tagger which is trained here could obey."""
        return self == ClauseConfig(threshold=self.threshold)


def _states(tokens: Sequence[Token], span: Span) -> list[str]:
    start, end = span
    de = relativiser(tokens, span) or end
    states = []
    seen = False
    for at in range(start, min(de, end)):
        is_verb = word_class(*tokens[at]) == VERB
        inner = "I verb" if is_verb else "I after verb" if seen else "I"
        states.append(inner if at > start else "B verb" if is_verb else "B")
        seen |= is_verb
    return states + (["I de", *["I modifier"] * (end - de - 2), "I head"] if de < end else [])


class ClauseFinder(nn.Module):
    """A CRF that tags relative clauses with B, I and O, and gives each span a probability."""

    def __init__(self, config: ClauseConfig) -> None:
        super().__init__()
        self.config = config
        self.states = _STATES[config.features]
        self.model = FeatureCrf(CRF.for_spans([state[0] for state in self.states]))
        encoder = TextEncoder.of(config)
        self.encoded = EncodedCrf(encoder, deepcopy(self.model.crf)) if encoder else None
        self.nouns = KeyIndex()  # words that the POS tagger mistakes for verbs
        self.shipped: CharacterTagger | None = None  # it stands in for all of the above

    def use_shipped(self) -> None:
        """Take a copy of the tagger that comes with the package, and learn none."""
        self.shipped = self._empty_tagger()
        load_shipped(self.shipped, "clauses")

    def _empty_tagger(self) -> CharacterTagger:
        """Only its top learns further, as a rate that suits a translator would spoil an LSTM."""
        with self.device:
            tagger = CharacterTagger().requires_grad_(False)
        tagger.output.requires_grad_()
        tagger.crf.requires_grad_()
        return tagger

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self.shipped is None and f"{prefix}shipped.output.weight" in state_dict:
            self.shipped = self._empty_tagger()
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @property
    def device(self) -> torch.device:
        return self.model.crf.transitions.device

    @property
    def threshold(self) -> float:
        if self.config.threshold is not None:
            return self.config.threshold
        return _THRESHOLD if self.shipped is None else _THRESHOLD_OF_SHIPPED

    @property
    def is_trained(self) -> bool:
        return self.shipped is not None or len(self.model.linear.weight) > 0

    def _pieces(self, sentences: Sequence[Sequence[Token]]) -> list[tuple[int, int, int]]:
        """The sentence, start and end of each chain. Our features skip those without 的."""
        pieces = []
        for number, tokens in enumerate(sentences):
            whole = not self.config.units and 0 < len(tokens) <= _LONGEST_PIECE
            for first, last in [(0, len(tokens))] if whole else units(tokens):
                for start in range(first, last, _LONGEST_PIECE):
                    end = min(start + _LONGEST_PIECE, last)
                    if self.config.features == "paper" or any(
                        w == DE for w, _ in tokens[start:end]
                    ):
                        pieces.append((number, start, end))
        return pieces

    def _retagged(self, sentences: Sequence[Sequence[Token]]) -> list[list[Token]]:
        verbs = list({word for tokens in sentences for word, pos in tokens if pos == "v"})
        rows = self.nouns.find(self.nouns.keys.new_tensor(list(map(text_key, verbs)))).tolist()
        nouns = {word for word, row in zip(verbs, rows, strict=True) if row >= 0}
        return [retag(tokens, nouns) for tokens in sentences]

    def _features(self, chains: Sequence[Sequence[Token]]) -> Ragged:
        tables = [feature_table(tokens, self.config.features) for tokens in chains]
        return TEMPLATES[self.config.features].expand(tables, self.device)

    def fit(
        self,
        labelled: Labelled,
        all_text: Sequence[Sequence[Token]] = (),
        stages: Stages | None = None,
    ) -> None:
        """`all_text` shows which verbs are nouns; by default, the labelled sentences do."""
        self.shipped = None
        nouns = verbs_used_as_nouns(all_text or labelled.sentences)
        self.nouns.store(self.nouns.keys.new_tensor(list(map(text_key, nouns))))
        labelled = Labelled(self._retagged(labelled.sentences), labelled.spans)
        chains = []
        tags = []
        for number, first, last in self._pieces(labelled.sentences):
            tokens = labelled.sentences[number][first:last]
            states = ["O"] * (last - first)
            for start, end in labelled.spans[number]:
                start = max(start, first) - first
                end = min(end, last) - first
                if start < end:
                    states[start:end] = _states(tokens, (start, end))
            chains.append(tokens)
            tags.append([self.states.index(s if s in self.states else s[0]) for s in states])
        if any(map(any, tags)):
            gold = Ragged.from_lists(tags, self.device)
            self.model.fit(self._features(chains), gold, self.config.l2, self.config.steps)
            if self.encoded:
                self.encoded.fit(chains, gold, stages or Stages())

    def _paths(self, chains: Sequence[Sequence[Token]], lengths: Tensor) -> tuple[Tensor, Tensor]:
        chains = self._retagged(chains)
        (emissions, mask) = self.model(self._features(chains), lengths)
        crf = self.model.crf
        if self.encoded:
            emissions = self.encoded(chains) + _SPARSE_SHARE * emissions
            crf = self.encoded.crf
        return crf.kbest(emissions, _PATHS if self.threshold else 1, mask)

    def forward(self, sentences: Sequence[Sequence[Token]]) -> tuple[Tensor, Tensor]:
        """Candidate spans [N, 3] as sentence, start and end, and their probabilities [N]."""
        if self.shipped is not None:
            return spans_in_words(self.shipped, [[word for word, _ in x] for x in sentences])
        pieces = self._pieces(sentences) if self.is_trained else []
        table = torch.tensor(pieces, dtype=torch.long, device=self.device).view(-1, 3)
        lengths = table[:, 2] - table[:, 1]
        opening, inner = (
            table.new_tensor([tag for tag, state in enumerate(self.states) if state[0] == kind])
            for kind in "BI"
        )
        all_spans = [table[:0]]
        all_probs = [self.model.crf.transitions.new_zeros(0)]
        for rows in buckets(lengths, TAGGED_PER_BATCH * growth(self.device), 1):
            chains = [sentences[number][start:end] for number, start, end in table[rows].tolist()]
            paths, scores = self._paths(chains, lengths[rows])
            opens = torch.isin(paths, opening)
            spans, probs = spans_of_paths(opens, torch.isin(paths, inner), scores)
            row, start, end = spans.T
            number, offset, _ = take(table[rows], row).T
            all_spans.append(torch.stack([number, start + offset, end + offset], 1))
            all_probs.append(probs)
        return torch.cat(all_spans), torch.cat(all_probs)

    @torch.no_grad()
    def find(self, sentences: Sequence[Sequence[Token]]) -> list[list[Span]]:
        """Each sentence's likeliest spans that do not overlap, from left to right."""

        def repaired(number: int, span: Span) -> Span:
            return repair(sentences[number], span) if self.config.repair else span

        spans, probs = self(sentences)
        return likeliest_spans(spans, probs, len(sentences), self.threshold, repaired)
