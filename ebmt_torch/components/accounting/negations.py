"""What a corpus shows of negations whose source has no plain word for them.

"Hardly" has a translation in two parts. An aligner links it to 几乎, "almost", and gives the 不,
"not", to its neighbour, so that rules write the first part alone. The other way round, rules learn
from "cannot catch" that "catch" may be 赶不上, "miss". Both say the opposite of the source.

Both are learned here from the pairs whose source has no negating word. A translation such as 几乎
is called a *half*, and 几乎 不 is the *whole*. A source word that often links to a negating target
word is a *cause* of it.

An *option* offers the search a translation for a span of the input, in which up to two gaps may be
left to other options. Its *label* has its target words and features. For an input with "hardly",
`mended` adds an option that writes the whole, and penalises those that write no negation.

A `Ragged` is a flat tensor of `values` that is cut into rows; `owner` is each value's row, and
`rank` its position there. `take(a, i)` is `a[i]`, `pack` makes one key of two ids, and `count_each`
is `bincount`. `equal_ranges(a, b)` lists the pairs of places where the two are equal, as indices
into `b` and into the sorted `a`.
"""

import re
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.components.batch import Batch
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, count_each, positions, take, where_true
from ebmt_torch.ops.segments import equal_ranges, segment_sum, top_per_segment
from ebmt_torch.ops.tables import RaggedTable, Resizable, empty_ids, find_sorted, lookup
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options
from ebmt_torch.text.vocabulary import UNK

# A source word's commonest translation is a half if it passes all of these four tests.
_LEAST_USES = 2  # a negation comes just after it this many times
_LEAST_SHARED_USES = 3  # and this many, summed over the source words that pass the other tests
_LEAST_SHARE = 0.4  # a negation comes just after it in this share of its uses for the word
_LEAST_NEGATED = 0.75  # the target has a negation somewhere in this share of those uses
_LEAST_CAUSE = 0.05  # the share of a source word's links that makes it the cause of a negation
_TRANSLATIONS = 4  # the most wholes that are offered for one source word


def matching(pattern: re.Pattern[str], words: Sequence[str], like: Tensor) -> Tensor:
    """Say whether each word matches the pattern, on the device of `like`."""
    return like.new_tensor([bool(pattern.fullmatch(word)) for word in words], dtype=torch.bool)


def _has(words: Ragged, is_marked: Tensor) -> Tensor:
    """Say for each row whether it has a word that is marked in this table by word."""
    return words.with_values(lookup(is_marked, words.values, False).long()).sum() > 0


class Negations(Resizable):
    """Learns which source words may cause a negation, and which need one as their second part."""

    def __init__(self) -> None:
        super().__init__()
        self.source_negates: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.bool))  # by word
        self.target_negates: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.bool))
        self.words: Tensor = empty_ids()  # sorted: the source word of each translation
        self.translations = RaggedTable()  # the whole ones, of two words each
        self.causes: Tensor = empty_ids()  # sorted: a source word, packed with a word that negates

    def fit(self, corpus: AlignedCorpus) -> None:
        """Find the causes and the halves. `source_negates` and `target_negates` must be set."""
        corpus = corpus[where_true(~_has(corpus.source, self.source_negates))]
        source_token, target_token = corpus.tokens
        target = corpus.target

        # These vectors have a value for each link.
        source_word = take(corpus.source.values, source_token)
        target_word = take(target.values, target_token)
        next_token = (target_token + 1).clamp(max=len(target.values) - 1)
        next_word = take(target.values, next_token)
        next_is_in_sentence = take(target.rank, next_token) > 0
        is_before_negation = take(self.target_negates, next_word) & next_is_in_sentence
        is_negated = take(_has(target, self.target_negates), take(target.owner, target_token))

        # And these have one for each distinct pair of linked words.
        keys = pack(source_word, target_word)
        pairs, pair_of_link, uses = keys.unique(return_inverse=True, return_counts=True)
        pair_source, pair_target = unpack(pairs)
        source_uses = take(count_each(source_word, len(self.source_negates)), pair_source)
        negates = take(self.target_negates, pair_target)
        self.causes = pairs[negates & (uses >= _LEAST_CAUSE * source_uses)]

        uses_before_negation = count_each(pair_of_link[is_before_negation], len(pairs))
        negated_uses = count_each(pair_of_link[is_negated], len(pairs))
        is_half = uses_before_negation >= _LEAST_USES
        is_half &= uses_before_negation >= _LEAST_SHARE * uses
        is_half &= negated_uses >= _LEAST_NEGATED * uses
        is_half &= ~negates
        by_target = segment_sum(
            uses_before_negation * is_half, pair_target, len(self.target_negates)
        )
        is_half &= take(by_target, pair_target) >= _LEAST_SHARED_USES

        main_pairs = top_per_segment(uses.float(), pair_source, 1)  # each source word's commonest
        halves = take(pairs, main_pairs[take(is_half, main_pairs)])
        is_whole = is_before_negation & take(is_half, pair_of_link)
        self._store_wholes(halves, pack(target_word[is_whole], next_word[is_whole]))

    def _store_wholes(self, halves: Tensor, sightings: Tensor) -> None:
        """Give each source word the commonest wholes that start with its half.

        `halves` pack a source word with its half. `sightings` pack a half with the negation after
        it, for any source word. So a rare word shares what was seen of the others.
        """
        wholes, counts = sightings.unique(return_counts=True)
        commonest = top_per_segment(counts.float(), unpack(wholes)[0], _TRANSLATIONS)
        first_part, negation = unpack(take(wholes, commonest))
        source_word, half = unpack(halves)
        owner, whole = equal_ranges(first_part, half)  # each pair of places where they are equal
        self.words = take(source_word, owner)
        parts = take(torch.stack([first_part, negation], 1), whole)  # [translations, 2]
        self.translations.store(Ragged.from_mask(parts, torch.ones_like(parts, dtype=torch.bool)))

    def uncaused(self, batch: Batch, sentence: Tensor, word: Tensor) -> Tensor:
        """Say whether each target word negates, though its input has no known cause of that."""
        ids = batch.ids
        # An input that negates, or that has a word of which nothing is known, may cause any.
        is_new = (ids.values == UNK) | (ids.values >= len(self.source_negates))
        may_negate = lookup(self.source_negates, ids.values, False) | is_new
        is_allowed = count_each(ids.owner[may_negate], len(ids)) > 0  # by input
        is_suspect = lookup(self.target_negates, word, False) & ~take(is_allowed, sentence)

        # Each suspect is tried with every word of its input.
        suspects = where_true(is_suspect)
        sources = ids[take(sentence, suspects)]
        keys = pack(sources.values, take(take(word, suspects), sources.owner))
        is_cause = find_sorted(self.causes, keys) >= 0
        caused = take(suspects, sources.owner[is_cause])
        return is_suspect.index_fill(0, caused, False)

    def mended(self, batch: Batch, options: Options) -> Options:
        """Add the whole translations, and mark each option that would lose the negation."""
        ids = batch.ids
        needs_negation = torch.isin(ids.values, self.words)
        needs_negation &= ~take(_has(ids, self.source_negates), ids.owner)
        tokens = where_true(needs_negation)  # among the words of the whole batch
        if not len(tokens):
            return options
        lost = self._lost_negations(ids, tokens, options)
        unmarked = options[where_true(lost == 0)]
        marked = options[where_true(lost)].with_features(half_negations=lost[lost > 0])
        return Options.cat([unmarked, marked, self._whole_options(ids, tokens)])

    def _lost_negations(self, ids: Ragged, tokens: Tensor, options: Options) -> Tensor:
        """Count for each option those of the tokens that it translates without a negation."""
        option, token = equal_ranges(take(ids.owner, tokens), options.sentence)  # pairs by input
        paired = options[option]
        position = take(take(ids.rank, tokens), token)[:, None]
        # [pairs, 3]: in the option's span, and in each of its gaps
        is_inside = (position >= paired.spans[:, :, 0]) & (position < paired.spans[:, :, 1])
        is_translated = is_inside[:, 0] & ~is_inside[:, 1:].any(1)
        is_lost = is_translated & ~_has(paired.ids, self.target_negates)
        return segment_sum(is_lost.float(), option, len(options))

    def _whole_options(self, ids: Ragged, tokens: Tensor) -> Options:
        """Make an option for each whole translation of each of the tokens."""
        number, translation = equal_ranges(self.words, take(ids.values, tokens))
        token = take(tokens, number)
        spans = take(ids.rank, token)[:, None] + positions(2, token)  # (position, position + 1)
        labels = Labels.of(self.translations[translation], whole_negations=1.0)
        return Options.of_spans(take(ids.owner, token), spans, labels)
