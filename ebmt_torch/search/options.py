"""Options: the ways to translate spans of the input, from which a search graph is built."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.search.forest import Labels
from ebmt_torch.text.vocabulary import NONTERMINAL, UNK, is_literal

# A chart has a node for each span and kind. The kinds are the grammar's nonterminal symbols: PHRASE
# is Chiang's X, PHRASES is a glued row of those, and the others serve the head transducers. A node
# may be built from another of its own span only if that has a lower sublevel. That is its kind's
# remainder by LEVELS_PER_WIDTH, taken from -4 to 3.
LEVELS_PER_WIDTH = 8
ITEM, INSERTED, FINISHED, PHRASE, PHRASES, COVER = range(-3, 3)


def feature_columns(features: Mapping[str, Any], rows: Tensor, what: str) -> dict[str, Tensor]:
    """Components' values of features, as vectors as long as `rows` and on its device."""
    columns = {}
    for name, values in features.items():
        column = values if isinstance(values, Tensor) else torch.tensor(values, device=rows.device)
        if column.shape not in ((), rows.shape):
            shape = list(column.shape)
            raise EbmtError(f"the feature {name!r} has the shape {shape}, for {len(rows)} {what}")
        columns[name] = column.to(rows.device).expand(rows.shape)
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
    label: Tensor  # [O]
    labels: Labels
    kinds: Tensor | None = None  # [O, 3], likewise; None if all are PHRASE

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Options":
        kinds = None if self.kinds is None else take(self.kinds, rows)
        sentence, spans, label = (take(x, rows) for x in (self.sentence, self.spans, self.label))
        return Options(sentence, spans, label, self.labels, kinds)

    def __add__(self, other: "Options") -> "Options":
        return Options.cat([self, other]) if self.labels.names or len(self) else other

    @property
    def start(self) -> Tensor:
        return self.spans[:, 0, 0]

    @property
    def end(self) -> Tensor:
        return self.spans[:, 0, 1]

    @property
    def ids(self) -> Ragged:
        """The target words of each option: -1 for a gap, and a copy as its kind or as <unk>."""
        tokens = self.labels.outputs[self.label]
        return tokens.with_values(
            torch.where(tokens.values == NONTERMINAL, NONTERMINAL, unpack(tokens.values)[1])
        )

    def with_features(self, **features: Tensor | Sequence[float] | float) -> "Options":
        """The same options with more features: a value for each option, or one for all."""
        columns = feature_columns(features, self.sentence, "options")
        labels = self.labels[self.label].with_features(**columns)
        return replace(self, label=positions(len(self), self.label), labels=labels)

    def with_loose_gaps(self) -> "Options":
        """The same options, but any row of phrases may fill a gap, and not just one rule."""
        is_gap = (self.spans[:, :, 1] > 0) & (positions(3, self.spans) > 0)
        return replace(self, kinds=is_gap * (PHRASES - PHRASE) + PHRASE)

    def without_gaps(self) -> "Options":
        """Just the plain phrases."""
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
        """Options without gaps, for spans [O, 2] with a label each."""
        return Options(
            sentence, pad(spans[:, None], (0, 0, 0, 2)), positions(len(spans), spans), labels
        )

    @staticmethod
    def cat(parts: list["Options"]) -> "Options":
        shifts = [sum(len(p.labels) for p in parts[:number]) for number in range(len(parts))]
        kinds = None
        if any(part.kinds is not None for part in parts):
            kinds = torch.cat(
                [p.spans.new_zeros(len(p), 3) if p.kinds is None else p.kinds for p in parts]
            )
        return Options(
            torch.cat([part.sentence for part in parts]),
            torch.cat([part.spans for part in parts]),
            torch.cat([part.label + shift for part, shift in zip(parts, shifts, strict=True)]),
            Labels.cat([part.labels for part in parts]),
            kinds,
        )


def copy_tokens(place: Tensor, word: Tensor) -> Tensor:
    """The output tokens that copy the source words `word`, at positions `place`."""
    return pack(place + 1, word.masked_fill(~is_literal(word), UNK))
