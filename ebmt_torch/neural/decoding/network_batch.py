"""All that a network and its guide are told about a batch."""

from dataclasses import dataclass, replace

import torch

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.drafts import draft_list
from ebmt_torch.components.roles import Lists
from ebmt_torch.neural.decoding.guide import GuideContext
from ebmt_torch.neural.evidence.datastore import Datastore
from ebmt_torch.neural.evidence.examples import ExampleSearch, fetch_examples, stale_subwords
from ebmt_torch.neural.evidence.inputs import InputMaker
from ebmt_torch.neural.evidence.votes import START, NgramVotes, Voters
from ebmt_torch.neural.text.alphabet import Alphabet
from ebmt_torch.neural.text.masking import MaskedSource
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.segments import segment_log_softmax, segment_max
from ebmt_torch.text.sentence import Sentence

_EXAMPLES = 5  # the nearest examples that vote for subwords
_SHARPNESS = 0.5  # of the softmax over the scores of the hybrid's translations
_RIVAL_MATCH = 0.7  # so near an example may be taken for the input


@dataclass(frozen=True)
class _Example:
    """One near example of one input sentence."""

    sentence: int
    similarity: float
    is_added: bool
    source: str
    target: Sentence
    stale: list[int]  # whether each target token translates a word that the input lacks


def _examples(batch: Batch) -> list[_Example]:
    foundation = batch.foundation
    found = fetch_examples(foundation, batch.ids, ExampleSearch(_EXAMPLES, are_distinct=False))
    columns = (
        found.pairs.sentence.tolist(),
        found.pairs.similarity.tolist(),
        torch.isin(found.pairs.example, foundation.examples.added).tolist(),
        found.sources,
        map(foundation.target_language.tokenize, found.targets),
        found.stale_words(),
    )
    return list(map(_Example, *columns))


def _sound_pieces(example: _Example, spelling: MaskedSource) -> tuple[list[int], list[bool]]:
    surfaces = spelling.surfaces(example.target)
    ids, texts = spelling.alphabet.network.pieces(replace(example.target, surfaces=surfaces).text)
    return ids, [not is_stale for is_stale in stale_subwords(texts, surfaces, example.stale)]


def _says_the_same(example: _Example, batch: Batch) -> bool:
    """But for punctuation."""
    sides = (
        batch.sentences[example.sentence],
        batch.foundation.source_language.tokenize(example.source),
    )
    own, other = ([x for x in side.words if any(map(str.isalnum, x))] for side in sides)
    return own == other


def _spellings(batch: Batch, alphabet: Alphabet) -> list[MaskedSource]:
    """If a first attempt lacked a term of the glossary, the input gets its translation instead."""
    sources = batch.sentences
    language = batch.foundation.source_language
    if batch.lacked_terms:
        masked = (batch.foundation.glossary.masked(x.text, language) for x in sources)
        sources = [language.tokenize(each.text) for each in masked]
    return [MaskedSource(each, alphabet) for each in sources]


class NetworkBatch:
    """A batch in a network's subwords, with the hybrid's translations and the nearest examples.

    `lists` are the other components' translations of each sentence, best first.
    """

    def __init__(self, batch: Batch, lists: Lists, maker: InputMaker, store: Datastore) -> None:
        self.network = maker.alphabet.network
        self._batch = batch
        self._alphabet = maker.alphabet
        self._examples = _examples(batch)
        self.spellings = _spellings(batch, maker.alphabet)
        # The sentences that an added pair translates as they stand.
        self.added = {x.sentence for x in self._examples if x.is_added and _says_the_same(x, batch)}
        texts = [each.text for each in self.spellings]
        self.is_plain = maker.is_plain
        self.inputs = maker(batch.sentences, self.spellings, list(map(draft_list, lists)))
        self.outputs = [
            self.network.outputs([spelling.encoded(option.text) for option in options])
            for spelling, options in zip(self.spellings, lists, strict=True)
        ]
        as_floats = batch.weights.weight.new_tensor
        as_ids = batch.ids.values.new_tensor
        owners = [number for number, options in enumerate(lists) for _ in options]
        scores = as_floats([_SHARPNESS * option.score for options in lists for option in options])
        # The posterior of each translation within its list.
        self.shares = segment_log_softmax(scores, as_ids(owners), len(batch)).exp()
        voters = self._voters(owners)
        bare = self.inputs if self.is_plain else self.network.inputs(texts)
        self.setting = GuideContext(
            NgramVotes(voters, len(batch)),
            segment_max(voters.weights[:, 1], voters.sentence, len(batch)),
            as_floats([len(rows[0]) for rows in self.outputs]),
            Ragged.from_lists(self.inputs, batch.device).padded(START),
            self.network.end,
            store(bare, self.network.model.dtype),
        )

    def rivals(self) -> list[list[str]]:
        """For each sentence, the sources of the near examples that tie for nearest."""
        found: list[list[str]] = [[] for _ in self.spellings]
        least = [_RIVAL_MATCH] * len(found)
        for each in self._examples:
            if each.similarity >= least[each.sentence]:
                least[each.sentence] = each.similarity
                source = self._batch.foundation.source_language.tokenize(each.source)
                found[each.sentence].append(MaskedSource(source, self._alphabet).text)
        return found

    def _voters(self, owners: list[int]) -> Voters:
        """The hybrid's translations, whose sentences are `owners`, and then the examples'."""
        examples = self._examples
        as_ids = self._batch.ids.values.new_tensor
        candidates = [row for rows in self.outputs for row in rows]
        pieces = [_sound_pieces(each, self.spellings[each.sentence]) for each in examples]
        similarity = self.shares.new_tensor([each.similarity for each in examples])
        sound = [True] * sum(map(len, candidates)) + [x for _, row in pieces for x in row]
        return Voters(
            Ragged.from_lists([*candidates, *(ids for ids, _ in pieces)], self._batch.device),
            as_ids(owners + [each.sentence for each in examples]),
            torch.block_diag(self.shares[:, None], similarity[:, None]),
            as_ids(sound) > 0,
        )
