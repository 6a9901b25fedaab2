"""Keeping brackets and other signs from being translated as words, or dropped.

An *option* offers the search a translation for a span of the input, perhaps with gaps that other
options fill. A *sign* is a token without letters or digits.

A few wrong links in the corpus are enough to make a rule that turns "[" into a word. So most signs
are *guarded*: an option whose source has only such signs must not write a word. Most of those are
also *needed*: the option must then write something. Each guarded sign may be copied instead.

So the options "[" -> "de" and "[" -> nothing are both taken out. A quotation mark is guarded but
not needed, and may be dropped. A comma is *free* of both rules.

A `Ragged` is a flat tensor of `values` that is cut into rows, which start at its `offsets`, and
`take(a, i)` is `a[i]`. Its `sum` gives a sum for each row. Shapes: B inputs with T tokens in all,
and O options.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
There, a letter is a size that varies from call to call, and `_` one that does not.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.rules.fallbacks import copy_options
from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.ragged import take, where_true
from ebmt_torch.ops.tables import lookup
from ebmt_torch.search.options import Options
from ebmt_torch.text.vocabulary import UNK

# These are not guarded. They end or divide clauses, and may bring a particle with them, or they do
# stand for words.
_FREE = frozenset([*".,;:!?'’-–—…。，、；：！？・&%％$€£¥°§/", "..."])
_DISPENSABLE = frozenset('"“”„«»「」『』‘《》()（）')  # guarded, but not needed
_IS_GUARDED = 1  # the column of `_token_kinds` that says so


def _is_sign(word: str) -> bool:
    return not any(character.isalnum() for character in word)


def _token_kinds(batch: Batch) -> Tensor | None:
    """Say for each token [tokens, 3] whether it is a word, is guarded, and is needed.

    It gives None if no token is guarded, and is worked out only once for a batch.
    """

    def classify() -> Tensor | None:
        rows = []
        for sentence in batch.sentences:
            are_signs = [_is_sign(word) for word in sentence.words]
            has_only_signs = all(are_signs)  # then none of them is free
            for word, is_sign in zip(sentence.words, are_signs, strict=True):
                is_guarded = is_sign and (has_only_signs or word not in _FREE)
                is_needed = is_guarded and word not in _DISPENSABLE
                rows.append([not is_sign, is_guarded, is_needed])
        if not any(row[_IS_GUARDED] for row in rows):
            return None
        return batch.ids.values.new_tensor(rows)

    return batch.once(_token_kinds, classify)


@fused(simd=False, running_sums="T _", offsets="B", sentence="O", spans="O _ _")
def _count_kinds(running_sums: Tensor, offsets: Tensor, sentence: Tensor, spans: Tensor) -> Tensor:
    """Count each kind [3, options] among an option's source tokens, without those in its gaps.

    `running_sums` [tokens + 1, 3] counts the kinds before each token of the batch.
    """
    bounds = spans + take(offsets, sentence)[:, None, None]  # [options, the whole and its gaps, 2]
    counts = []
    for sums in running_sums.unbind(1):
        start, end = take(sums, bounds.flatten()).view_as(bounds).unbind(2)
        whole, first_gap, second_gap = (end - start).unbind(1)
        counts.append(whole - first_gap - second_gap)
    return torch.stack(counts)


def keeping_symbols(options: Options, batch: Batch) -> Options:
    """Take out the options that turn mere signs into a word, or into nothing."""
    kinds = _token_kinds(batch)
    if kinds is None:
        return options
    running_sums = pad(kinds.cumsum(0), (0, 0, 1, 0)).int()
    counts = _count_kinds(running_sums, batch.ids.offsets, options.sentence, options.spans)
    word_count, guarded_count, needed_count = counts
    suspect = where_true((word_count == 0) & (guarded_count > 0))

    ids = options[suspect].ids  # their outputs; a gap is negative, and a copied sign is <unk>
    is_word = lookup(batch.foundation.target_language.is_word, ids.values, default=False)
    words_written = ids.with_values((is_word & (ids.values != UNK)).long()).sum()
    tokens_written = ids.with_values((ids.values >= 0).long()).sum()
    drops_needed_sign = (tokens_written == 0) & (take(needed_count, suspect) > 0)
    faults = torch.zeros_like(options.label).index_copy_(
        0, suspect, words_written + drops_needed_sign
    )
    return options[where_true(faults == 0)]


def symbol_copies(batch: Batch) -> list[Options]:
    """Give options that copy each guarded sign. The list is empty if the batch has none."""
    kinds = _token_kinds(batch)
    if kinds is None:
        return []
    return [copy_options(batch.ids, where_true(kinds[:, _IS_GUARDED]), cost=1)]
