"""Brackets and other signs stay signs, however a few stray links would translate them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.rules.fallbacks import copy_options
from ebmt_torch.ops.ragged import take, where_true
from ebmt_torch.ops.tables import lookup
from ebmt_torch.search.options import Options
from ebmt_torch.text.vocabulary import UNK

# These end or divide clauses, and may bring a particle with them, or they do stand for words.
_FREE = frozenset([*".,;:!?'’-–—…。，、；：！？・&%％$€£¥°§/", "..."])
_DISPENSABLE = frozenset('"“”„«»「」『』‘《》()（）')


def _is_sign(word: str) -> bool:
    return not any(map(str.isalnum, word))


def _kinds(batch: Batch) -> Tensor | None:
    """[tokens, 3]: is each a word, a sign that stays one, and one that must not be dropped?"""
    rows = []
    for sentence in batch.sentences:
        signs = list(map(_is_sign, sentence.words))
        free = () if all(signs) else _FREE
        for word, is_sign in zip(sentence.words, signs, strict=True):
            is_guarded = is_sign and word not in free
            rows.append([not is_sign, is_guarded, is_guarded and word not in _DISPENSABLE])
    return batch.ids.values.new_tensor(rows) if any(row[1] for row in rows) else None


def keeping_symbols(options: Options, batch: Batch) -> Options:
    """Without the options that turn mere signs into a word, or into nothing."""
    if (kinds := batch.once(_kinds, lambda: _kinds(batch))) is None:
        return options
    places = options.spans + take(batch.ids.offsets, options.sentence)[:, None, None]
    under = take(pad(kinds.cumsum(0), (0, 0, 1, 0)), places.flatten()).view(-1, 3, 2, 3).diff(dim=2)
    words, guarded, needed = (under[:, 0, 0] - under[:, 1:, 0].sum(1)).T  # outside the gaps
    suspect = where_true((words == 0) & (guarded > 0))
    ids = options[suspect].ids
    is_word = batch.foundation.target_language.is_word
    written = ids.with_values(
        (lookup(is_word, ids.values, False) & (ids.values != UNK)).long()
    ).sum()
    is_lost = (ids.with_values((ids.values >= 0).long()).sum() == 0) & (take(needed, suspect) > 0)
    return options[
        where_true(torch.zeros_like(words).index_copy_(0, suspect, written + is_lost) == 0)
    ]


def symbol_copies(batch: Batch) -> list[Options]:
    kinds = batch.once(_kinds, lambda: _kinds(batch))
    return [] if kinds is None else [copy_options(batch.ids, where_true(kinds[:, 1]), 1)]
