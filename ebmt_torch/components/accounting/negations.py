"""What a corpus shows of negations whose source has no plain word for them.

"Hardly" has a translation in two parts. An aligner links it to 几乎, "almost", and gives the 不 to
its neighbour, so that rules write the first part alone. The other way round, rules learn from
"cannot catch" that "catch" may be 赶不上, "miss". Both say the opposite of the source.
"""

import re
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.components.batch import Batch
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, positions, take, tally_of, where_true
from ebmt_torch.ops.segments import equal_ranges, segment_sum, top_per_segment
from ebmt_torch.ops.tables import RaggedTable, Resizable, empty_ids, find_sorted, lookup
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options
from ebmt_torch.text.vocabulary import UNK

_LEAST_USES = 2  # in which a negation comes just after the word's main translation
_LEAST_SHARED_USES = 3  # likewise, of all the words with that translation
_LEAST_SHARE = 0.4  # of the uses of that translation
_LEAST_NEGATED = 0.75  # of those uses, with a negation anywhere in the target
_LEAST_CAUSE = 0.05  # the share of a source word's links that makes it the cause of a negation
_TRANSLATIONS = 4  # that are offered for each


def matching(pattern: re.Pattern[str], words: Sequence[str], like: Tensor) -> Tensor:
    return like.new_tensor([bool(pattern.fullmatch(word)) for word in words], dtype=torch.bool)


def _has(words: Ragged, is_marked: Tensor) -> Tensor:
    """For each row, whether it has a marked word."""
    return words.with_values(lookup(is_marked, words.values, False).long()).sum() > 0


class Negations(Resizable):
    """Learns which source words may cause a negation, and which need one as their second part."""

    def __init__(self) -> None:
        super().__init__()
        self.source_negates: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.bool))  # by word
        self.target_negates: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.bool))
        self.words: Tensor = empty_ids()  # sorted: the source word of each translation
        self.translations = RaggedTable()
        self.causes: Tensor = empty_ids()  # sorted: a source word, packed with a word that negates

    def fit(self, corpus: AlignedCorpus) -> None:
        """`source_negates` and `target_negates` must be set."""
        corpus = corpus[where_true(~_has(corpus.source, self.source_negates))]
        source_token, target_token = corpus.tokens
        target = corpus.target
        # From here on, a vector has a value for each link.
        word = take(corpus.source.values, source_token)
        first = take(target.values, target_token)
        following = (target_token + 1).clamp(max=len(target.values) - 1)
        second = take(target.values, following)
        is_followed = take(self.target_negates, second) & (take(target.rank, following) > 0)
        is_negated = take(_has(target, self.target_negates), take(target.owner, target_token))

        # And now for each distinct pair of linked words.
        pairs, pair_of, uses = pack(word, first).unique(return_inverse=True, return_counts=True)
        total = take(tally_of(word, len(self.source_negates)), unpack(pairs)[0])
        negates = take(self.target_negates, unpack(pairs)[1])
        self.causes = pairs[negates & (uses >= _LEAST_CAUSE * total)]
        followed = tally_of(pair_of[is_followed], len(pairs))
        is_half = (followed >= _LEAST_USES) & (followed >= _LEAST_SHARE * uses)
        is_half &= tally_of(pair_of[is_negated], len(pairs)) >= _LEAST_NEGATED * uses
        is_half &= ~negates
        shared = segment_sum(followed * is_half, unpack(pairs)[1], len(self.target_negates))
        is_half &= take(shared, unpack(pairs)[1]) >= _LEAST_SHARED_USES
        main = top_per_segment(uses.float(), unpack(pairs)[0], 1)
        words, firsts = unpack(take(pairs, main[take(is_half, main)]))

        # A rare word shares the negations that follow the same first part for other words.
        is_whole = is_followed & take(is_half, pair_of)
        keys, counts = pack(first[is_whole], second[is_whole]).unique(return_counts=True)
        keys = take(keys, top_per_segment(counts.float(), unpack(keys)[0], _TRANSLATIONS))
        owner, row = equal_ranges(unpack(keys)[0].contiguous(), firsts.contiguous())
        self.words = take(words, owner)
        parts = torch.stack(unpack(take(keys, row)), 1)  # [translations, 2]
        self.translations.store(Ragged.from_mask(parts, torch.ones_like(parts, dtype=torch.bool)))

    def uncaused(self, batch: Batch, sentence: Tensor, word: Tensor) -> Tensor:
        """Whether each target word negates, though nothing in its input is known to cause that."""
        ids = batch.ids
        is_new = (ids.values == UNK) | (ids.values >= len(self.source_negates))
        may_negate = lookup(self.source_negates, ids.values, False) | is_new
        is_allowed = tally_of(ids.owner[may_negate], len(ids)) > 0
        is_suspect = lookup(self.target_negates, word, False) & ~take(is_allowed, sentence)
        suspects = where_true(is_suspect)
        sources = ids[take(sentence, suspects)]
        keys = pack(sources.values, take(take(word, suspects), sources.owner))
        caused = take(suspects, sources.owner[find_sorted(self.causes, keys) >= 0])
        return is_suspect.index_fill(0, caused, False)

    def mended(self, batch: Batch, options: Options) -> Options:
        """With the whole translations, and a mark on each option that loses the negation."""
        ids = batch.ids
        is_half = torch.isin(ids.values, self.words)
        is_half &= ~take(_has(ids, self.source_negates), ids.owner)
        if not len(tokens := where_true(is_half)):
            return options
        option, at = equal_ranges(take(ids.owner, tokens), options.sentence)
        near = options[option]
        place = take(take(ids.rank, tokens), at)[:, None]
        is_inside = (place >= near.spans[:, :, 0]) & (place < near.spans[:, :, 1])  # [options, 3]
        is_own = is_inside[:, 0] & ~is_inside[:, 1:].any(1)  # and not in one of its gaps
        is_lost = is_own & ~_has(near.ids, self.target_negates)
        lost = segment_sum(is_lost.float(), option, len(options))

        token, row = equal_ranges(self.words, take(ids.values, tokens))
        token = take(tokens, token)
        spans = take(ids.rank, token)[:, None] + positions(2, token)
        labels = Labels.of(self.translations[row], whole_negations=1.0)
        whole = Options.of_spans(take(ids.owner, token), spans, labels)
        losing = options[where_true(lost)].with_features(half_negations=lost[lost > 0])
        return Options.cat([options[where_true(lost == 0)], losing, whole])
