"""The terms that added pairs have changed.

A pair changes a term if it differs from what the corpus would say in just one place: one run of
source words lacks its usual translation, and one run of target words has no other cause.
"""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.hashing import hash_rows
from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.tables import find_sorted, json_tensor, lookup, tensor_json
from ebmt_torch.retrieval.examples import AlignedExamples

_LONGEST = 4  # words of a term
_PAIRS_PER_STEP = 256  # each takes a table of its source words by its target words
_CONTENT_WORD = 0.3  # the most that such a word is left unlinked
_SETTLED = 0.4  # the least share of a word's links that its usual translation has
_LEAST_USES = 3  # in the corpus, for any translation to be usual
_FIRM = 0.5  # the affinity of a firm translation
_RARER = 0.1  # a new term may have this share of the old word's uses, and still count as rare


@dataclass(frozen=True)
class Term:
    """A run of source words, and the translation that an added pair has given it."""

    source: list[int]
    target: list[int]
    usual: list[int]  # the corpus's translation of each source word


def starts_of(run: Sequence[int], words: Sequence[int]) -> list[int]:
    return [at for at in range(len(words)) if words[at : at + len(run)] == run]


def _run(flags: Sequence[int]) -> slice | None:
    """From the first that is set to the last, if that is short enough for a term."""
    places = [at for at, flag in enumerate(flags) if flag]
    is_short = places and places[-1] - places[0] < _LONGEST
    return slice(places[0], places[-1] + 1) if is_short else None


def _replaced_targets(pairs: AlignedCorpus, index: AlignedExamples) -> Tensor:
    """[A, J]: for each pair, the target of the example that it has replaced, or padding."""
    keys, order = hash_rows(index.source[index.retired]).sort(stable=True)
    at = find_sorted(keys, hash_rows(pairs.source))
    targets = pad(index.target[take(index.retired, order)].padded(), (0, 0, 1, 0))
    return take(targets, at + 1)


def _changed(pairs: AlignedCorpus, facts: WordFacts) -> Iterator[Term]:
    foundation = facts.foundation
    lexicon = foundation.lexicon
    stems = foundation.target_language.stems
    # [A, I] and [A, J]
    source = pairs.source.padded()
    target = pairs.target.padded()
    choices = lexicon.choices(source.flatten()).padded().view(*source.shape, -1)  # likeliest first
    usual = choices[:, :, 0]
    # [A, I, choices, J]. Another form of a known translation is no change.
    is_form = (stems[choices][..., None] == stems[target][:, None, None]) & (choices > 0)[..., None]
    was_stored = (usual[:, :, None] == _replaced_targets(pairs, foundation.examples)[:, None]).any(
        2
    )
    is_corrected = was_stored & (usual > 0) & ~is_form[:, :, 0].any(2)
    translates = (facts.affinity(source[:, :, None], target[:, None]) > 0) | is_form.any(2)
    translates &= ~is_corrected[:, :, None]
    is_missing = ~translates.any(2) & (facts.unlinked(source, 0) <= _CONTENT_WORD)
    is_extra = ~translates.any(1) & (facts.unlinked(target, 1) <= _CONTENT_WORD)

    uses = lookup(lexicon.totals[0], source, 0)
    is_settled = (facts.links(source, usual)[..., 0].exp() >= _SETTLED) & (uses >= _LEAST_USES)
    # A free translation looks much the same, but it takes common words. So unless the pair
    # corrects a stored one, the new term must be new to the corpus, or far rarer than a firm one.
    rarest = lookup(lexicon.totals[1], target, 0).masked_fill(~is_extra, torch.inf).amin(1)[:, None]
    is_firm = (facts.affinity(source, usual) >= _FIRM) & (rarest <= _RARER * uses)
    is_sure = is_settled & (is_corrected | is_firm | (rarest == 0))
    columns = (x.tolist() for x in (source, target, usual, is_missing, is_extra, is_sure))
    for words, text, old, missing, extra, sure in zip(*columns, strict=True):
        own = _run(missing)
        new = _run(extra)
        if own and new and all(missing[own]) and all(sure[own]):
            yield Term(words[own], text[new], old[own])


class ChangedTerms(nn.Module):
    """Finds the terms that added pairs have changed, and their uses in later inputs."""

    def __init__(self) -> None:
        super().__init__()
        self.terms: list[Term] = []
        self.examples = 0  # how many the foundation had when they were last read

    def update(self, facts: WordFacts) -> None:
        """Read the newly added pairs. One that has a term's source must agree, or the term goes."""
        index = facts.foundation.examples
        new = index.added[index.added >= self.examples]
        self.examples = len(index.source)
        if not len(new):
            return
        for step in new.split(_PAIRS_PER_STEP):
            self.terms += _changed(index[step], facts)
        self.terms = list({tuple(term.source): term for term in self.terms}.values())
        pairs = index[new]
        by_word = dict[int, list[tuple[list[int], list[int]]]]()
        for pair in zip(pairs.source.tolist(), pairs.target.tolist(), strict=True):
            for word in set(pair[0]):
                by_word.setdefault(word, []).append(pair)
        self.terms = [
            term
            for term in self.terms
            if all(
                starts_of(term.target, target)
                for source, target in by_word.get(term.source[0], ())
                if starts_of(term.source, source)
            )
        ]

    def uses(self, sentences: Sequence[Sequence[int]]) -> list[tuple[int, int, Term]]:
        """The sentence and start of each, of which none overlap."""
        by_word = dict[int, list[Term]]()
        found = list[tuple[int, int, Term]]()
        for term in sorted(self.terms, key=lambda term: -len(term.source)):
            by_word.setdefault(term.source[0], []).append(term)
        for number, words in enumerate(sentences):
            end = 0
            for at, word in enumerate(words):
                for term in by_word.get(word, ()):
                    if at >= end and words[at : at + len(term.source)] == term.source:
                        found.append((number, at, term))
                        end = at + len(term.source)
        return found

    def get_extra_state(self) -> Tensor:
        return json_tensor([self.examples, list(map(astuple, self.terms))])

    def set_extra_state(self, state: Tensor) -> None:
        self.examples, terms = tensor_json(state)
        self.terms = [Term(*term) for term in terms]
