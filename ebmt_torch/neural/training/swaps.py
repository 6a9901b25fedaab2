"""New training pairs, made by the edit of example-based MT (Liu, Li, Liu and Wang, 2012).

A source word and its translation, a *couple*, are swapped for another couple, on both sides of a
pair. Here tea / 茶 gives way to coffee / 咖啡, and "I like" / 我喜欢 stays:

    I like tea.  我喜欢茶。   becomes   I like coffee.  我喜欢咖啡。

A *slot* is a place where a couple can be swapped. It has two *contexts*: the source word and the
target word on its left, here like / 喜欢, and the two on its right. The new couple must have stood
in one of those contexts somewhere in the corpus. Each couple that did is equally likely, so a
network meets rare words far more often than the corpus shows them.

A `Sentence` has three lists, with an entry for each token: `words` in lower case, `surfaces` as
they were written, and `spaced`, which says whether a space came before.
"""

import random
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ebmt_torch.text.sentence import Sentence

_SWAPPED_SHARE = 0.3  # of the words of a pair that could be swapped

# The side on which the neighbours stand, and the source's and the target's neighbour there.
Context = tuple[str, str, str]


@dataclass(frozen=True)
class LinkedPair:
    """A sentence pair with its word alignment."""

    source: Sentence
    target: Sentence
    links: Sequence[tuple[int, int]]  # a source position, and a target position
    is_bound: Sequence[bool]  # for each source word: whether it is tied to another, and must stay


@dataclass(frozen=True)
class _Slot:
    """A source word, and the run of target words that translates it and nothing else."""

    position: int
    start: int
    end: int
    contexts: list[Context]


@dataclass(frozen=True)
class _Couple:
    """A source word and its translation, as they are written."""

    source: str
    target: Sentence


def _word_at(sentence: Sentence, position: int) -> str:
    """The word at this position, or "" beyond either end of the sentence."""
    return sentence.words[position] if 0 <= position < len(sentence) else ""


def _slots(pair: LinkedPair) -> Iterator[_Slot]:
    linked_to = defaultdict(list)
    for source_position, target_position in pair.links:
        linked_to[source_position].append(target_position)
    link_counts = Counter(target_position for _, target_position in pair.links)

    for position, linked in linked_to.items():
        start = min(linked)
        end = max(linked) + 1
        has_gap = end - start > len(linked)
        is_shared = any(link_counts[target_position] > 1 for target_position in linked)
        is_word = pair.source.words[position].isalpha()
        if has_gap or is_shared or pair.is_bound[position] or not is_word:
            continue
        left = ("left", _word_at(pair.source, position - 1), _word_at(pair.target, start - 1))
        # A first word has a capital, so it is swapped only for another first word.
        side = "right" if position > 0 else "right of the first word"
        right = (side, _word_at(pair.source, position + 1), _word_at(pair.target, end))
        yield _Slot(position, start, end, [left, right])


def _couple_in(pair: LinkedPair, slot: _Slot) -> _Couple:
    return _Couple(pair.source.surfaces[slot.position], pair.target[slot.start : slot.end])


class WordSwaps:
    """Makes any number of new pairs from those of a corpus.

    >>> def linked(source, target):
    ...     sides = Sentence.of_words(source.split()), Sentence.of_words(target.split())
    ...     return LinkedPair(*sides, links=[(1, 1)], is_bound=[False, False])
    >>> swaps = WordSwaps([linked("some tea", "etwas Tee"), linked("no rice", "kein Reis")])
    >>> sorted(set(swaps.sample(20, seed=0)))
    [('no tea', 'kein Tee'), ('some rice', 'etwas Reis')]
    """

    def __init__(self, pairs: Sequence[LinkedPair]) -> None:
        all_slots = [list(_slots(pair)) for pair in pairs]
        by_source: dict[Context, dict[str, _Couple]] = defaultdict(dict)
        for pair, slots in zip(pairs, all_slots, strict=True):
            for slot in slots:
                couple = _couple_in(pair, slot)
                for context in slot.contexts:
                    by_source[context].setdefault(couple.source, couple)
        # A context that has only one word offers nothing to swap it for.
        self._couples = {
            context: list(couples.values())
            for context, couples in by_source.items()
            if len(couples) > 1
        }

        self._examples: list[tuple[LinkedPair, list[_Slot]]] = []
        for pair, slots in zip(pairs, all_slots, strict=True):
            usable = []
            for slot in slots:
                contexts = [context for context in slot.contexts if context in self._couples]
                if contexts:
                    usable.append(replace(slot, contexts=contexts))
            if usable:
                self._examples.append((pair, usable))

    def sample(self, count: int, seed: int) -> list[tuple[str, str]]:
        """Sources with their targets. There are none if no word of the corpus can be swapped."""
        if not self._examples:
            return []
        chance = random.Random(seed)
        examples = chance.choices(self._examples, k=count)
        return [self._swapped(pair, slots, chance) for pair, slots in examples]

    def _swapped(
        self, pair: LinkedPair, slots: list[_Slot], chance: random.Random
    ) -> tuple[str, str]:
        chosen = [slot for slot in slots if chance.random() < _SWAPPED_SHARE]
        if not chosen:
            chosen = [chance.choice(slots)]
        surfaces = list(pair.source.surfaces)
        target = pair.target
        # From the right, so that a longer translation does not move the slots that are left.
        for slot in sorted(chosen, key=lambda slot: -slot.start):
            couple = self._other_couple(slot, surfaces[slot.position], chance)
            surfaces[slot.position] = couple.source
            spaced = [target.spaced[slot.start], *couple.target.spaced[1:]]
            translation = replace(couple.target, spaced=spaced)
            target = Sentence.cat([target[: slot.start], translation, target[slot.end :]])
        return replace(pair.source, surfaces=surfaces).text, target.text

    def _other_couple(self, slot: _Slot, old_word: str, chance: random.Random) -> _Couple:
        couples = self._couples[chance.choice(slot.contexts)]
        first, second = chance.sample(couples, 2)
        return second if first.source == old_word else first
