"""Translation options: the ways to translate spans of the input.

An option says that a span of one input may be written as a *label*, which is a row of target tokens
with the values of its features. The span may have up to two gaps, which the translations of shorter
spans fill. The parts of a translator offer options, and the search graph is then built from them.

On "je ne mange pas", the rule "ne X pas -> do not X" gives an option with the `spans`
[(1, 4), (2, 3), (0, 0)]: its own, that of its gap, and none for a second gap. Its label's tokens
are "do", "not" and NONTERMINAL. `Labels` is a table of labels, so that options can share one.

A token may also be a *copy* of an input word: of an unknown word, or of a *literal* such as a
number or a URL. `take(a, i)` is `a[i]`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.search.forest import Labels
from ebmt_torch.text.vocabulary import NONTERMINAL, UNK, is_literal

# A chart has a node for each span and kind. The kinds are the grammar's nonterminal symbols.
# The first three and COVER are only for head transducers, which translate a dependency tree.
ITEM = -3  # a head word with the dependents that it has taken so far
INSERTED = -2  # likewise, after it has written a word that translates none
FINISHED = -1  # a head word that takes no more dependents
PHRASE = 0  # Chiang's X: what one rule translates
PHRASES = 1  # a row of those, glued together
COVER = 2  # a row of FINISHED nodes

# The search fills narrow spans first, and the nodes of one width in the order of their sublevels.
# So a node may be built from another node of the same span only if that one has a lower sublevel.
# The sublevel is the remainder of the kind by this number, taken from -4 to 3.
LEVELS_PER_WIDTH = 8


def feature_columns(features: Mapping[str, Any], rows: Tensor, what: str) -> dict[str, Tensor]:
    """Check the values that components give for features, and make a vector of each.

    The vectors are as long as `rows` and on its device. `what` names the rows in an error.
    """
    columns = {}
    for name, values in features.items():
        column = values if isinstance(values, Tensor) else torch.tensor(values, device=rows.device)
        if column.shape not in ((), rows.shape):
            shape = list(column.shape)
            raise EbmtError(f"the feature {name!r} has the shape {shape}, for {len(rows)} {what}")
        columns[name] = column.to(rows.device).expand(rows.shape)
    # One test for all the columns, since each test waits for the device.
    if columns and not torch.stack(list(columns.values())).isfinite().all():
        name = next(name for name, column in columns.items() if not column.isfinite().all())
        raise EbmtError(f"the feature {name!r} is NaN or infinite for some {what}")
    return columns


@dataclass(frozen=True)
class Options:
    """O translation options (Koehn, 2010): each is a rule, applied to one span of one input."""

    sentence: Tensor  # [O]
    # [O, 3, 2]: the start and end of the span, then of its gaps in target order; (0, 0) if missing
    spans: Tensor
    label: Tensor  # [O]: its row in `labels`
    labels: Labels
    kinds: Tensor | None = None  # [O, 3]: of the span and its gaps; None if all are PHRASE

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Options":
        kinds = None if self.kinds is None else take(self.kinds, rows)
        sentence = take(self.sentence, rows)
        spans = take(self.spans, rows)
        label = take(self.label, rows)
        return Options(sentence, spans, label, self.labels, kinds)

    def __add__(self, other: "Options") -> "Options":
        if not self.labels.names and not len(self):
            return other
        return Options.cat([self, other])

    @property
    def start(self) -> Tensor:
        return self.spans[:, 0, 0]

    @property
    def end(self) -> Tensor:
        return self.spans[:, 0, 1]

    @property
    def ids(self) -> Ragged:
        """The target word ids of each option, with -1 for a gap.

        The copy of a literal has the id of <number>, <url> or the like, and any other that of
        <unk>.
        """
        tokens = self.labels.outputs[self.label]
        is_gap = tokens.values == NONTERMINAL
        _, words = unpack(tokens.values)  # without the source position that a copy has
        return tokens.with_values(torch.where(is_gap, NONTERMINAL, words))

    def with_features(self, **features: Tensor | Sequence[float] | float) -> "Options":
        """The same options with more features: a value for each option, or one for all."""
        columns = feature_columns(features, self.sentence, "options")
        labels = self.labels[self.label].with_features(**columns)
        return replace(self, label=positions(len(self), self.label), labels=labels)

    def with_loose_gaps(self) -> "Options":
        """The same options, but any row of phrases may fill a gap, and not just one rule."""
        is_gap = (self.spans[:, :, 1] > 0) & (positions(3, self.spans) > 0)
        kinds = PHRASE + is_gap * (PHRASES - PHRASE)  # PHRASES for a gap, and else PHRASE
        return replace(self, kinds=kinds)

    def without_gaps(self) -> "Options":
        """Keep only the plain phrases, and the labels that they use."""
        is_plain = self.spans[:, 1, 1] == 0
        if self.kinds is not None:
            is_plain &= self.kinds[:, 0] == PHRASE
        if is_plain.all():
            return self
        plain = self[where_true(is_plain)]
        used, label = plain.label.unique(return_inverse=True)
        return Options(plain.sentence, plain.spans, label, self.labels[used])

    @staticmethod
    def of_spans(sentence: Tensor, spans: Tensor, labels: Labels) -> "Options":
        """Make options without gaps, for spans [O, 2] that have a label each."""
        with_empty_gaps = pad(spans[:, None], (0, 0, 0, 2))  # [O, 3, 2]
        return Options(sentence, with_empty_gaps, positions(len(spans), spans), labels)

    @staticmethod
    def cat(parts: list["Options"]) -> "Options":
        """Put the options of all the parts in one table."""
        kinds = None
        if any(part.kinds is not None for part in parts):
            kinds = torch.cat([part._kinds_or_phrases() for part in parts])
        # The labels of each part are numbered after those of the parts before it.
        label_counts = [len(part.labels) for part in parts]
        shifts = accumulate(label_counts[:-1], initial=0)
        return Options(
            torch.cat([part.sentence for part in parts]),
            torch.cat([part.spans for part in parts]),
            torch.cat([part.label + shift for part, shift in zip(parts, shifts, strict=True)]),
            Labels.cat([part.labels for part in parts]),
            kinds,
        )

    def _kinds_or_phrases(self) -> Tensor:
        if self.kinds is None:
            return self.spans.new_zeros(len(self), 3)  # PHRASE is 0
        return self.kinds


def copy_tokens(place: Tensor, word: Tensor) -> Tensor:
    """Make the output tokens that copy the source words `word`, at the positions `place`.

    Such a token packs two numbers: the position, counted from 1, and the word that the language
    model sees. That is a literal's kind, such as <number>, or else <unk>.
    """
    return pack(place + 1, word.masked_fill(~is_literal(word), UNK))
