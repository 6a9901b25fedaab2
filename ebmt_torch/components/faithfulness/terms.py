"""Finding the terms that added pairs have changed, so that later translations follow them.

Say that the corpus translates "folder" as "dossier", and a user adds a pair that has "répertoire"
for it. A pair changes a term like this if it differs from what the corpus would say in just one
place: one run of source words is *missing* its usual translation, and one run of target words is
*extra*, with no other cause.

Here "folder" is missing and "répertoire" is extra, so the two make a `Term`. An added pair with the
same source as a stored one *replaces* that, and the old one is then `retired`.

`WordFacts` reads the lexicon. It gives the *affinity* of two words, which is above 0 if they
translate each other, and the share of a word's uses that are `unlinked`, which is low for a content
word. Words are ids, and 0 is the padding.

Shapes: A added pairs, with I source words and J target words.
"""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.grammar.extraction import SOURCE, TARGET
from ebmt_torch.ops.hashing import hash_rows
from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.tables import find_sorted, json_tensor, tensor_json
from ebmt_torch.retrieval.examples import AlignedExamples

_LONGEST = 4  # words of a term
_PAIRS_PER_STEP = 256  # each takes a table of its source words by its target words
_CONTENT_WORD = 0.3  # a content word is unlinked in at most this share of its uses
_SETTLED = 0.4  # the least share of a word's links that its usual translation has
_LEAST_USES = 3  # a word with fewer uses in the corpus has no usual translation
_FIRM = 0.5  # a usual translation with at least this affinity is firm
_RARER = 0.1  # a new term may have this share of the old word's uses, and still count as rare


@dataclass(frozen=True)
class Term:
    """A run of source words, and the translation that an added pair has given it."""

    source: list[int]
    target: list[int]
    usual: list[int]  # the corpus's translation of each source word


class TermUse(NamedTuple):
    """A place where an input has a term's source."""

    sentence: int
    start: int
    term: Term


class _Pair(NamedTuple):
    source: list[int]
    target: list[int]


def starts_of(run: Sequence[int], words: Sequence[int]) -> list[int]:
    """List the positions at which the words have this run.

    >>> starts_of([7, 8], [7, 8, 9, 7, 8])
    [0, 3]
    """
    return [start for start in range(len(words)) if words[start : start + len(run)] == run]


def _flagged_run(flags: Sequence[int]) -> slice | None:
    """Give the stretch from the first flag that is set to the last, if it is short enough."""
    flagged = [position for position, flag in enumerate(flags) if flag]
    if not flagged or flagged[-1] - flagged[0] >= _LONGEST:
        return None
    return slice(flagged[0], flagged[-1] + 1)


def _replaced_targets(pairs: AlignedCorpus, index: AlignedExamples) -> Tensor:
    """Give the padded target of the stored example that each pair has replaced, or only padding."""
    keys, order = hash_rows(index.source[index.retired]).sort(stable=True)
    row = find_sorted(keys, hash_rows(pairs.source))  # -1 for none
    targets = index.target[take(index.retired, order)].padded()
    return take(pad(targets, (0, 0, 1, 0)), row + 1)  # with a first row of padding


def _changed_terms(pairs: AlignedCorpus, facts: WordFacts) -> Iterator[Term]:
    """Give the term that each of these pairs changes, if any. `facts` are the corpus' alone."""
    foundation = facts.foundation
    stems = foundation.target_language.stems
    source = pairs.source.padded()  # [A, I]
    target = pairs.target.padded()  # [A, J]
    # [A, I, choices]: each source word's translations in the corpus, the likeliest first, or 0.
    choices = foundation.lexicon.choices(source.flatten()).padded().view(*source.shape, -1)
    usual = choices[:, :, 0]

    # Another form of a known translation is no change.
    has_same_stem = stems[choices][..., None] == stems[target][:, None, None]  # [A, I, choices, J]
    is_form = has_same_stem & (choices > 0)[..., None]
    del has_same_stem  # it is large
    # A word is corrected if the pair replaces a stored one, and drops its usual translation.
    replaced = _replaced_targets(pairs, foundation.examples)
    was_stored = (usual[:, :, None] == replaced[:, None]).any(2)
    is_corrected = was_stored & (usual > 0) & ~is_form[:, :, 0].any(2)  # [A, I]
    translates = (facts.affinity(source[:, :, None], target[:, None]) > 0) | is_form.any(2)
    translates &= ~is_corrected[:, :, None]  # [A, I, J]
    is_missing = ~translates.any(2) & (facts.unlinked(source, SOURCE) <= _CONTENT_WORD)
    is_extra = ~translates.any(1) & (facts.unlinked(target, TARGET) <= _CONTENT_WORD)

    uses = facts.uses(source, SOURCE)
    usual_share = facts.links(source, usual)[..., 0].exp()
    is_settled = (usual_share >= _SETTLED) & (uses >= _LEAST_USES)
    # A free translation looks much the same, but it takes common words. So unless the pair
    # corrects a stored one, the new term must be new to the corpus, or far rarer than a firm one.
    extra_uses = facts.uses(target, TARGET).masked_fill(~is_extra, torch.inf)
    rarest = extra_uses.amin(1)[:, None]
    is_firm = (facts.affinity(source, usual) >= _FIRM) & (rarest <= _RARER * uses)
    is_sure = is_settled & (is_corrected | is_firm | (rarest == 0))

    for source_words, target_words, usual_words, missing, extra, sure in zip(
        source.tolist(),
        target.tolist(),
        usual.tolist(),
        is_missing.tolist(),
        is_extra.tolist(),
        is_sure.tolist(),
        strict=True,
    ):
        source_run = _flagged_run(missing)
        target_run = _flagged_run(extra)
        if source_run is None or target_run is None:
            continue
        if all(missing[source_run]) and all(sure[source_run]):
            yield Term(source_words[source_run], target_words[target_run], usual_words[source_run])


def _agrees(pair: _Pair, term: Term) -> bool:
    """A pair that has a term's source must have its target."""
    if not starts_of(term.source, pair.source):
        return True
    return bool(starts_of(term.target, pair.target))


class ChangedTerms(nn.Module):
    """Finds the terms that added pairs have changed, and their uses in later inputs."""

    def __init__(self) -> None:
        super().__init__()
        self.terms: list[Term] = []
        self.examples = 0  # how many pairs the translator had stored at the last `update`

    def update(self, facts: WordFacts) -> None:
        """Read the newly added pairs. One that has a term's source must agree, or the term goes."""
        index = facts.foundation.examples
        new = index.added[index.added >= self.examples]
        self.examples = len(index.source)
        if not len(new):
            return
        for step in new.split(_PAIRS_PER_STEP):
            self.terms += _changed_terms(index[step], facts)
        term_of_source = {tuple(term.source): term for term in self.terms}  # the last one wins

        pairs = index[new]
        pairs_with_word: dict[int, list[_Pair]] = {}
        for source, target in zip(pairs.source.tolist(), pairs.target.tolist(), strict=True):
            pair = _Pair(source, target)
            for word in set(source):
                pairs_with_word.setdefault(word, []).append(pair)
        agreed = []
        for term in term_of_source.values():
            if all(_agrees(pair, term) for pair in pairs_with_word.get(term.source[0], [])):
                agreed.append(term)
        self.terms = agreed

    def uses(self, sentences: Sequence[Sequence[int]]) -> list[TermUse]:
        """Find the terms in some inputs, from left to right and the longest first. None overlap."""
        terms_by_first_word: dict[int, list[Term]] = {}
        for term in sorted(self.terms, key=lambda term: -len(term.source)):
            terms_by_first_word.setdefault(term.source[0], []).append(term)
        uses = []
        for number, words in enumerate(sentences):
            last_end = 0
            for start, word in enumerate(words):
                for term in terms_by_first_word.get(word, ()):
                    end = start + len(term.source)
                    if start >= last_end and words[start:end] == term.source:
                        uses.append(TermUse(number, start, term))
                        last_end = end
        return uses

    def get_extra_state(self) -> Tensor:
        """Torch saves this with the module's tensors."""
        return json_tensor([self.examples, [astuple(term) for term in self.terms]])

    def set_extra_state(self, state: Tensor) -> None:
        self.examples, terms = tensor_json(state)
        self.terms = [Term(source, target, usual) for source, target, usual in terms]
