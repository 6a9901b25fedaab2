"""Finding relative clauses in POS-tagged Chinese with a CRF (Wang, Chang and Yu).

A clause is a body, 的 and the noun that it describes. The CRF tags its first word B, its other
words I, and all else O. Our `full` model splits those tags into finer *states*:

    看      妈妈      写       的      书         "read the book that mother wrote"
    read    mother    write    that    book
    O       B         I verb   I de    I head

Sentences are cut into pieces, and each piece is one *chain* that the CRF tags. A span's probability
is the share of the best rows of tags, or *paths*, that make it a clause.

The scores of the tags come from sparse features of the words, to which a pretrained encoder may add
its own. Without training, the *shipped* tagger can stand in: a network over characters that comes
with the package. A `Token` is a word and its part of speech, and a *unit* is a stretch between
punctuation marks.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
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
from ebmt_torch.components.clauses.spans import (
    Piece,
    likeliest_spans,
    spans_of_paths,
    spans_of_pieces,
)
from ebmt_torch.components.clauses.words import spans_in_words
from ebmt_torch.errors import require_at_least, require_choice
from ebmt_torch.io.formats.tagged import Span
from ebmt_torch.io.shipped import load_shipped
from ebmt_torch.models.pretrained.encoder import EncoderConfig, TextEncoder
from ebmt_torch.models.tagging.crf import CRF
from ebmt_torch.models.tagging.feature_crf import TAGGED_PER_BATCH, FeatureCrf
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.ragged import Ragged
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
_LONGEST_PIECE = 200  # words of one piece; a longer sentence is cut, to bound the memory
# The weight of the sparse features' scores when they are added to an encoder's. The two are trained
# apart, as either could fit the labels alone.
_SPARSE_SHARE = 0.3


@dataclass
class ClauseConfig(EncoderConfig):
    """The settings of the clause tagger, and the keys of `model=clauses`."""

    name: str = "clauses"
    features: str = "full"  # `full`, or only those of the `paper`
    units: bool = False  # tag the stretches between punctuation one by one
    repair: bool = False  # mend the left edge of a span, as the paper does
    threshold: float | None = None  # the least probability of a span; 0 takes the Viterbi path
    l2: float = 1.0  # the penalty on the weights
    steps: int = 150  # of the optimiser, at most

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("features", self.features, TEMPLATES)
        require_at_least(0, l2=self.l2, threshold=self.threshold or 0)
        require_at_least(1, steps=self.steps)

    @property
    def suits_shipped(self) -> bool:
        """Whether the shipped tagger will do: all settings but `threshold` are the defaults."""
        return self == ClauseConfig(threshold=self.threshold)


def _clause_states(tokens: Sequence[Token], span: Span) -> list[str]:
    """The state of each word of a clause, from the full set.

    >>> _clause_states([("妈妈", "n"), ("写", "v"), ("的", "uj"), ("书", "n")], (0, 4))
    ['B', 'I verb', 'I de', 'I head']
    """
    start, end = span
    de = relativiser(tokens, span)
    body_end = end if de is None else de
    states = []
    has_seen_verb = False
    for place in range(start, body_end):
        word, pos = tokens[place]
        is_verb = word_class(word, pos) == VERB
        if place == start:
            states.append("B verb" if is_verb else "B")
        elif is_verb:
            states.append("I verb")
        else:
            states.append("I after verb" if has_seen_verb else "I")
        has_seen_verb |= is_verb
    if de is not None:
        modifiers = ["I modifier"] * (end - de - 2)
        states += ["I de", *modifiers, "I head"]
    return states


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
        """A tagger to load weights into.

        Only its top learns further, as a rate that suits a translator would spoil an LSTM.
        """
        with self.device:
            tagger = CharacterTagger().requires_grad_(False)
        tagger.output.requires_grad_()
        tagger.crf.requires_grad_()
        return tagger

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Make the shipped tagger first, if the checkpoint has one."""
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

    def _pieces(self, sentences: Sequence[Sequence[Token]]) -> list[Piece[Sequence[Token]]]:
        """The stretches to tag. With the `full` features, those without 的 are left out."""
        pieces = []
        for number, tokens in enumerate(sentences):
            if not self.config.units and 0 < len(tokens) <= _LONGEST_PIECE:
                stretches = [(0, len(tokens))]
            else:
                stretches = units(tokens)
            for stretch_start, stretch_end in stretches:
                for start in range(stretch_start, stretch_end, _LONGEST_PIECE):
                    end = min(start + _LONGEST_PIECE, stretch_end)
                    chain = tokens[start:end]
                    if self.config.features == "paper" or any(word == DE for word, _ in chain):
                        pieces.append(Piece(number, start, chain))
        return pieces

    def _word_keys(self, words: Sequence[str]) -> Tensor:
        return self.nouns.keys.new_tensor([text_key(word) for word in words])

    def _retagged(self, sentences: Sequence[Sequence[Token]]) -> list[list[Token]]:
        """The sentences, with the tag of a noun on each verb that is used as one."""
        distinct_verbs: set[str] = set()
        for tokens in sentences:
            distinct_verbs.update(word for word, pos in tokens if pos == "v")
        verbs = list(distinct_verbs)
        rows = self.nouns.find(self._word_keys(verbs)).tolist()  # -1 for a word that is not there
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
        """Train a tagger on labelled clauses, in place of any shipped one.

        `all_text` shows which verbs are nouns; by default, the labelled sentences do.
        """
        self.shipped = None
        nouns = verbs_used_as_nouns(all_text or labelled.sentences)
        self.nouns.store(self._word_keys(nouns))
        pieces = self._pieces(self._retagged(labelled.sentences))
        tags = [self._gold_tags(piece, labelled.spans[piece.sentence]) for piece in pieces]
        has_clause = any(any(row) for row in tags)  # the tag of O is 0
        if not has_clause:
            return
        chains = [piece.tokens for piece in pieces]
        gold = Ragged.from_lists(tags, self.device)
        self.model.fit(self._features(chains), gold, self.config.l2, self.config.steps)
        if self.encoded:
            self.encoded.fit(chains, gold, stages or Stages())

    def _gold_tags(self, piece: Piece[Sequence[Token]], spans: Sequence[Span]) -> list[int]:
        """The right tag of each word of a piece. `spans` are the clauses of its whole sentence."""
        states = ["O"] * len(piece.tokens)
        for clause_start, clause_end in spans:
            start = max(clause_start - piece.start, 0)
            end = min(clause_end - piece.start, len(piece.tokens))
            if start < end:
                states[start:end] = _clause_states(piece.tokens, (start, end))
        # The paper's states are the first letters of ours.
        known_states = [state if state in self.states else state[0] for state in states]
        return [self.states.index(state) for state in known_states]

    def _tags_with_letter(self, letter: str) -> Tensor:
        """The tags whose states are kinds of B, or of I."""
        tags = [tag for tag, state in enumerate(self.states) if state[0] == letter]
        return torch.tensor(tags, dtype=torch.long, device=self.device)

    def _spans(
        self, chains: Sequence[Sequence[Token]], opening_tags: Tensor, inner_tags: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The spans and probabilities of one batch of pieces."""
        chains = self._retagged(chains)
        lengths = opening_tags.new_tensor([len(tokens) for tokens in chains])
        emissions, mask = self.model(self._features(chains), lengths)
        crf = self.model.crf
        if self.encoded:
            emissions = self.encoded(chains) + _SPARSE_SHARE * emissions
            crf = self.encoded.crf
        path_count = _PATHS if self.threshold else 1
        paths, scores = crf.kbest(emissions, path_count, mask)  # [B, paths, T] and [B, paths]
        opens = torch.isin(paths, opening_tags)
        continues = torch.isin(paths, inner_tags)
        return spans_of_paths(opens, continues, scores)

    def forward(self, sentences: Sequence[Sequence[Token]]) -> tuple[Tensor, Tensor]:
        """Candidate spans [N, 3] as sentence, start and end, and their probabilities [N]."""
        if self.shipped is not None:
            words = []
            for tokens in sentences:
                words.append([word for word, _ in tokens])
            return spans_in_words(self.shipped, words)
        pieces = self._pieces(sentences) if self.is_trained else []
        opening_tags = self._tags_with_letter("B")
        inner_tags = self._tags_with_letter("I")
        find_spans = partial(self._spans, opening_tags=opening_tags, inner_tags=inner_tags)
        words_per_batch = TAGGED_PER_BATCH * gpu_batch_factor(self.device)
        return spans_of_pieces(pieces, find_spans, words_per_batch, self.model.crf.transitions)

    @torch.no_grad()
    def find(self, sentences: Sequence[Sequence[Token]]) -> list[list[Span]]:
        """Each sentence's likeliest spans that do not overlap, from left to right."""

        def repaired(number: int, span: Span) -> Span:
            return repair(sentences[number], span) if self.config.repair else span

        spans, probs = self(sentences)
        return likeliest_spans(spans, probs, len(sentences), self.threshold, repaired)
