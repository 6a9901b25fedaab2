"""All that a network and its guide are told about a batch."""

from dataclasses import dataclass, replace

import torch

from ebmt_torch.components.batch import Batch, Lists
from ebmt_torch.components.network.alphabet import Alphabet
from ebmt_torch.components.network.spelling import Spelling
from ebmt_torch.models.pretrained.datastore import Datastore
from ebmt_torch.models.pretrained.evidence import START, Evidence, Voters
from ebmt_torch.models.pretrained.guide import Setting
from ebmt_torch.models.pretrained.subwords import overlaps
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.segments import segment_log_softmax, segment_max
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.text.sentence import Sentence

_EXAMPLES, _PROMPTED_EXAMPLES, _SHARPNESS = 5, 3, 0.5
_RIVAL_MATCH = 0.7  # so near an example may be taken for the input


@dataclass(frozen=True)
class _Example:
    sentence: int
    similarity: float
    is_added: bool
    source: str
    target: Sentence
    stale: list[int]  # whether each target token translates a word that the input lacks


def _examples(batch: Batch) -> list[_Example]:
    foundation = batch.foundation
    if not (pairs := foundation.examples.nearest(batch.ids, _EXAMPLES, exact=False)):
        return []
    comparison, memory = Comparison.of(batch.ids, pairs, foundation.examples), foundation.memory
    links, kept = comparison.target_links()
    rows = memory.rows_of(pairs.example)
    columns = (
        pairs.sentence.tolist(),
        pairs.similarity.tolist(),
        torch.isin(pairs.example, foundation.examples.added).tolist(),
        memory.sources.texts(rows),
        map(foundation.target_language.tokenize, memory.targets.texts(rows)),
        comparison.examples.target.with_values(kept < links).tolist(),
    )
    return list(map(_Example, *columns))


def _sound_pieces(example: _Example, spelling: Spelling) -> tuple[list[int], list[bool]]:
    surfaces = spelling.surfaces(example.target)
    ids, texts = spelling.alphabet.network.pieces(replace(example.target, surfaces=surfaces).text)
    stale = {at for at, word in overlaps(texts, surfaces) if any(example.stale[word : word + 1])}
    return ids, [at not in stale for at in range(len(ids))]


def _shown(example: _Example, batch: Batch, alphabet: Alphabet) -> tuple[str, str]:
    own = Spelling(batch.foundation.source_language.tokenize(example.source), alphabet)
    return own.text, own.encoded(example.target.text)


def _says_the_same(example: _Example, batch: Batch) -> bool:
    """But for punctuation."""
    sides = (
        batch.sentences[example.sentence],
        batch.foundation.source_language.tokenize(example.source),
    )
    own, other = ([x for x in side.words if any(map(str.isalnum, x))] for side in sides)
    return own == other


class Briefing:
    """`lists` are the other components' translations of each sentence, best first.

    With `shows_terms`, an input has the glossary's translations in place of its terms.
    """

    def __init__(
        self,
        batch: Batch,
        lists: Lists,
        alphabet: Alphabet,
        store: Datastore,
        shows_terms: bool = False,
    ) -> None:
        network, examples, device = alphabet.network, _examples(batch), batch.device
        sources, language = batch.sentences, batch.foundation.source_language
        if shows_terms:
            masked = (batch.foundation.glossary.masked(x.text, language) for x in sources)
            sources = [language.tokenize(each.text) for each in masked]
        self.spellings = spellings = [Spelling(each, alphabet) for each in sources]
        self.added = {x.sentence for x in examples if x.is_added and _says_the_same(x, batch)}
        self.rivals: list[list[str]] = [[] for _ in spellings]  # the sources that tie for nearest
        least = [_RIVAL_MATCH] * len(batch)
        for each in examples if "faithfulness" in batch.components else ():
            if each.similarity >= least[each.sentence]:
                least[each.sentence] = each.similarity
                self.rivals[each.sentence].append(_shown(each, batch, alphabet)[0])
        shown: list[list[tuple[str, str]]] = [[] for _ in spellings]
        for each in examples if network.is_prompted else ():
            if len(shown[each.sentence]) < _PROMPTED_EXAMPLES:
                shown[each.sentence].append(_shown(each, batch, alphabet))
        texts = [each.text for each in spellings]
        self.inputs = network.inputs(texts, shown)
        self.outputs = [
            network.outputs([spelling.encoded(option.text) for option in options])
            for spelling, options in zip(spellings, lists, strict=True)
        ]

        as_floats, as_ids = batch.weights.weight.new_tensor, batch.ids.values.new_tensor
        owners = [number for number, options in enumerate(lists) for _ in options]
        scores = as_floats([_SHARPNESS * option.score for options in lists for option in options])
        self.shares = segment_log_softmax(scores, as_ids(owners), len(batch)).exp()
        candidates = [row for rows in self.outputs for row in rows]
        pieces = [_sound_pieces(each, spellings[each.sentence]) for each in examples]
        similarity = as_floats([each.similarity for each in examples])
        sound = [True] * sum(map(len, candidates)) + [x for _, row in pieces for x in row]
        voters = Voters(
            Ragged.from_lists([*candidates, *(ids for ids, _ in pieces)], device),
            as_ids(owners + [each.sentence for each in examples]),
            torch.block_diag(self.shares[:, None], similarity[:, None]),
            as_ids(sound) > 0,
        )
        self.setting = Setting(
            Evidence(voters, len(batch)),
            segment_max(voters.weights[:, 1], voters.sentence, len(batch)),
            as_floats([len(rows[0]) for rows in self.outputs]),
            Ragged.from_lists(self.inputs, device).padded(START),
            network.end,
            store(network.inputs(texts) if any(shown) else self.inputs, network.model.dtype),
        )
