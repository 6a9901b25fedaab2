"""What all translation systems share. A system only has to build a forest."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.models.aligner import Aligner, AlignerConfig
from ebmt_torch.models.collocate_lexicon import CollocateLexicon
from ebmt_torch.models.collocations import SENTENCE_FEATURES, CollocationModel
from ebmt_torch.models.extraction import RuleConfig
from ebmt_torch.models.lexicon import Lexicon
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.models.mwa import CollocationConfig
from ebmt_torch.models.rules import RuleTable
from ebmt_torch.ops.hashing import hash_rows
from ebmt_torch.ops.parallel import spread_map
from ebmt_torch.ops.ragged import Ragged, buckets, positions, take
from ebmt_torch.ops.segments import top_per_segment
from ebmt_torch.search.added_options import added_rule_options, added_sentence_options
from ebmt_torch.search.decoder import Candidates, decode, with_length
from ebmt_torch.search.forest import Forest, word_sums
from ebmt_torch.search.intersect import SearchConfig
from ebmt_torch.search.options import Options, translation_options
from ebmt_torch.search.retrieval import ExampleIndex, Neighbours
from ebmt_torch.search.scored_forest import ScoredForest
from ebmt_torch.systems.additions import add_pairs
from ebmt_torch.systems.aligner import aligner_ids
from ebmt_torch.systems.explanation import explain
from ebmt_torch.systems.language_models import LanguageModels, LmConfig
from ebmt_torch.systems.lines import decode_lines, require_lines
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import Language
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.memory import Memory
from ebmt_torch.text.nbest import Translation
from ebmt_torch.text.normalize import respell_kanji
from ebmt_torch.text.sentence import SENTENCE_ENDS, Sentence
from ebmt_torch.text.vocabulary import UNK

_LONGEST_SEGMENT = 64
_SHORTEST_PARAGRAPH = 24

# Starting points for tuning, and the weights of a model with too little data to tune on.
COMMON_WEIGHTS = {
    "lm": 0.4,
    "character_lm": 0.5,
    "words": 2.4,
    "target_given_source": 1.0,
    "source_given_target": 0.3,
    "lexical_target": 0.5,
    "lexical_source": 0.6,
    "rarity": -2.0,
    "source_rarity": 1.0,
    "rules": -0.9,
    "lexicon_entries": -1.0,
    "copies": -2.0,
    "deletions": -3.0,
    "deletion_probability": 2.8,
    "added_sentences": 20.0,  # a user's own translation outweighs everything else
}
COLLOCATION_WEIGHTS = dict.fromkeys(SENTENCE_FEATURES, 0.0) | {
    "association": 0.1,
    "collocate_lexicon": 1.0,
}


@dataclass
class TranslatorConfig:
    name: str = ""
    aligner: AlignerConfig = field(default_factory=AlignerConfig)
    rules: RuleConfig = field(default_factory=RuleConfig)
    lm: LmConfig = field(default_factory=LmConfig)
    collocations: CollocationConfig = field(default_factory=CollocationConfig)
    search: SearchConfig = field(default_factory=SearchConfig)
    translation_selection: bool = False  # rescore the best candidates with collocations
    collocate_lexicon: bool = False  # let source collocates choose between translations
    candidates: int = 100
    exact_match: bool = True
    batch_tokens: int = 2000
    weights: dict[str, float] = field(default_factory=dict)
    default_weights: bool = True  # if false, features missing from `weights` start at 0

    def __post_init__(self) -> None:
        require_at_least(1, candidates=self.candidates, batch_tokens=self.batch_tokens)


class Translator(nn.Module, ABC):
    """A trained translation system. `weights` is its log-linear model."""

    own_weights: ClassVar[dict[str, float]]
    late_features: ClassVar[tuple[str, ...]] = SENTENCE_FEATURES  # see `candidate_features`

    def __init__(self, config: TranslatorConfig, text: TextConfig) -> None:
        super().__init__()
        self.config, self.text = config, text
        self.source_language = Language(text.source)
        self.target_language = Language(text.target)
        self.memory = Memory()
        self.aligner = Aligner(config.aligner)
        self.examples = ExampleIndex()
        self.lexicon = Lexicon()
        self.rules = RuleTable(config.rules)
        self.added_rules = RuleTable(config.rules)  # from the pairs given to `add`
        self.lms = LanguageModels()
        self.source_collocations = CollocationModel(config.collocations)
        self.target_collocations = CollocationModel(config.collocations)
        self.collocate_lexicon = CollocateLexicon()
        weights = COMMON_WEIGHTS | COLLOCATION_WEIGHTS | self.own_weights
        self.has_character_lm = bool(config.lm.character_order) and text.target.code in ("zh", "ja")
        if not self.has_character_lm:
            weights["lm"] += weights["character_lm"]
        for name in config.weights:
            require_choice("weights", name, weights)
        if not config.default_weights:
            weights = dict.fromkeys(weights, 0.0)
        self.weights = LogLinear(weights | {k: float(v) for k, v in config.weights.items()})

    @property
    def device(self) -> torch.device:
        return self.weights.weight.device

    @property
    def search_weights(self) -> LogLinear:
        """The weights that score the forest. They may differ from those that rank candidates."""
        return self.weights

    @property
    def rescores(self) -> bool:
        return self.config.translation_selection

    def uses_collocations(self) -> tuple[bool, bool]:
        """Whether the source and the target language need a collocation model."""
        return self.config.collocate_lexicon, self.config.translation_selection

    def use_parses(self, path: str | Path, encoding: str | None = None) -> None:
        """Take the parses of sentences that will be translated from a file, not from the parser."""
        raise EbmtError(f"this {self.config.name} model does not use parses")

    def use_voices(self, path: str | Path, encoding: str | None = None) -> None:
        """Take the voices of sentences that will be translated from a file of labelled ones."""
        raise EbmtError(f"this {self.config.name} model does not use voice")

    @abstractmethod
    def build_forest(self, inputs: Ragged, sentences: Sequence[Sentence]) -> Forest:
        """The search graph of a batch: `inputs` are the ids of `sentences`, none of them empty."""

    def phrase_options(self, inputs: Ragged, max_span: int) -> Options:
        options = translation_options(
            inputs, self.rules, self.lexicon, max_span, self.aligner.sizes[0]
        )
        if not (count := self.memory.added_examples()):
            return options
        ends = inputs.values.new_tensor(self.source_language.vocabulary.encode(list(SENTENCE_ENDS)))
        added = self.examples[positions(count, ends)]
        rules = added_rule_options(inputs, self.added_rules, self.rules, max_span)
        return Options.cat(
            [options, rules, added_sentence_options(inputs, added, ends[ends != UNK])]
        )

    def neighbours(self, inputs: Ragged) -> Neighbours | None:
        """The examples that `word_features` and `candidate_features` consult."""
        return None

    def word_features(
        self, inputs: Ragged, examples: Neighbours | None, queries: Tensor
    ) -> dict[str, Tensor]:
        """The features that sum over output words, for sorted keys (input, target word)."""
        if not self.config.collocate_lexicon:
            return {}
        tables = self.lexicon, self.source_collocations
        return {"collocate_lexicon": self.collocate_lexicon(inputs, queries, *tables)}

    def candidate_features(
        self, inputs: Ragged, examples: Neighbours | None, sentence: Tensor, words: Ragged
    ) -> dict[str, Tensor]:
        """The features that need a whole translation, and so only rank the best candidates."""
        if not self.config.translation_selection:
            return {}
        words = self.target_language.without_punctuation(words)
        columns = self.target_collocations.sentence_features(words).T
        return dict(zip(SENTENCE_FEATURES, columns, strict=True))

    def text_features(self, inputs: Ragged, sentence: Tensor, words: Ragged) -> dict[str, Tensor]:
        """All the features that need no derivation, for anyone's translations of `sentence`."""
        examples = self.neighbours(inputs)
        features = self.lms.forward(words) | self.candidate_features(
            inputs, examples, sentence, words
        )
        features |= word_sums(words, sentence, partial(self.word_features, inputs, examples))
        if "aligner_target" not in features:
            columns = self.aligner(*self.stems(inputs[sentence], words)).T
            features["aligner_target"], features["aligner_source"] = columns
        return features

    def forest(self, lines: Sequence[str]) -> ScoredForest:
        """The lattice or forest of each line, for its log partition and marginals."""
        require_lines(lines)
        segments = self.segment(lines)
        if not lines or any(len(line) != 1 for line in segments):
            raise EbmtError("each line of a forest must be one sentence, and not empty")
        sentences = [line[0] for line in segments]
        forest = self._forest(self.source_language.encode(sentences), sentences)
        labels = with_length(forest.labels)
        features = take(labels.features, forest.label)
        scores = self.search_weights(features, labels.names)
        return ScoredForest(forest.graph, labels.names, features, scores)

    def forward(self, sentences: Sequence[Sentence], k: int = 1) -> Candidates:
        """The k best candidates of each sentence, with features that carry gradients."""
        inputs = self.source_language.encode(sentences)

        def search(rows: Tensor) -> Candidates:
            batch = self._search(inputs[rows], [sentences[row] for row in rows.tolist()], k)
            return replace(batch, sentence=rows[batch.sentence])

        # The dearest go first, so that the threads end together.
        batches = buckets(inputs.lengths, self.config.batch_tokens, 1)[::-1]
        found = Candidates.cat(spread_map(search, batches, self.device, "Translating"))
        return found[found.sentence.argsort(stable=True)]

    def _forest(self, inputs: Ragged, sentences: Sequence[Sentence]) -> Forest:
        forest = self.build_forest(inputs, sentences)
        return forest.with_word_features(partial(self.word_features, inputs, forest.examples))

    def _search(self, inputs: Ragged, sentences: Sequence[Sentence], k: int) -> Candidates:
        config, forest = self.config, self._forest(inputs, sentences)
        wanted = max(k, config.candidates) if self.rescores else k
        lms = self.lms.scorers("character_lm" not in self.late_features)
        found = decode(forest, self.search_weights, lms, config.search, wanted)
        if extra := self.candidate_features(inputs, forest.examples, found.sentence, found.words):
            values = torch.stack(list(extra.values()), 1).to(found.features.dtype)
            features = found.features.index_add(1, self.weights.columns(list(extra)), values)
            found = replace(found, features=features)
        # Rounding errors vary with the batch, so near ties go by the words and not by the score.
        found = found[hash_rows(found.outputs).argsort(stable=True)]
        scores = self.weights(found.features).round(decimals=3)
        return found[top_per_segment(scores, found.sentence, k)]

    def encode_sources(self, lines: Sequence[str]) -> Ragged:
        """Whole lines as ids, for retrieval. What no example could reach is cut off."""
        language, limit = self.source_language, 2 * self.text.max_length
        return language.encode([language.tokenize(line)[:limit] for line in lines])

    def stems(self, source: Ragged, target: Ragged) -> tuple[Ragged, Ragged]:
        """Both sides as the aligner takes them."""
        return (
            aligner_ids(self.aligner, self.source_language, source),
            aligner_ids(self.aligner, self.target_language, target),
        )

    def segment(self, lines: Sequence[str]) -> list[list[Sentence]]:
        """Tokenise lines, cutting into sentences those longer than nearly all of the corpus."""
        lengths = self.examples.source.rows.lengths
        usual = int(lengths.kthvalue(max(1, int(0.995 * len(lengths)))).values)
        paragraph = max(usual, _SHORTEST_PARAGRAPH)
        return [self.source_language.tokenize(x).split(_LONGEST_SEGMENT, paragraph) for x in lines]

    def translate(self, lines: Sequence[str]) -> list[str]:
        """One line of raw text for each line of raw text."""
        return [best.text for best, *_ in self.nbest(lines, 1)]

    def nbest(self, lines: Sequence[str], n: int) -> list[list[Translation]]:
        """For each line, 1 to n different translations, best first."""
        return [line.options for line in decode_lines(self, lines, n)]

    def explain(self, lines: Sequence[str], n: int = 1) -> list[dict[str, Any]]:
        """For each line, its translation with examples, edits, links and features, as JSON data."""
        return explain(self, lines, n)

    def add(self, sources: Sequence[str], targets: Sequence[str]) -> None:
        """Learn these pairs at once. They overrule earlier translations of the same sources."""
        add_pairs(self, sources, targets)

    def as_copied(self, source: Sentence) -> Sentence:
        """How the words of a source look when they are carried over into the target."""
        target = self.text.target
        if (self.text.source.code, target.code) != ("ja", "zh"):
            return source
        surfaces = [
            surface if word in KINDS else respell_kanji(surface, target.script)
            for word, surface in zip(source.words, source.surfaces, strict=True)
        ]
        return Sentence(source.words, surfaces, source.spaced)
