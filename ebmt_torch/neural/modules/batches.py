"""The keys of a batch of features, and the way between a padded batch and its rows.

A batch is a dict of tensors, as a Hugging Face network takes it. Beside `input_ids`, its mask and
`labels`, it has the *features*: tensors that our own modules inside the network read. A *row* is
the same dict for one sentence, with no batch axis and no padding. `_AXES` says which axes of each
tensor grow with the sentence, so that the functions here can pad, cut and extend them all alike.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError
from ebmt_torch.neural.modules.prior import NO_SUBWORD

FeatureRow = dict[str, Tensor]  # the keys of a batch, for one sentence and without padding

# For each key, a letter for each axis after the batch's. S runs over the subwords of the input, T
# over those of the labels, and a dash is any other axis.
_AXES = {
    "input_ids": "S",
    "attention_mask": "S",
    "labels": "T",
    "collocations": "SS",  # how strongly each two subwords tend to occur together
    "voice": "-",  # the probability of each grammatical voice, for the source
    "output_voice": "-",  # the voice that its translation is expected to have
    "target_voice": "-",  # the voice that its given translation has
    "clauses": "S",  # the probability that each subword is in a relative clause
    "alignment": "TS",  # the probability that a label translates each subword of the input
    "example_marks": "S",  # OF_SOURCE, MATCHING or STALE
    "lexicon_ids": "S-",  # the target subwords that the lexicon suggests for each subword
    "lexicon": "S-",  # and their probabilities
    "drafts": "--",  # [drafts, subwords]: another system's best translations
    "draft_shares": "-",  # and the probability of each
}
_PLAIN_KEYS = ("input_ids", "attention_mask", "labels")  # those that any network knows
FEATURE_KEYS = [key for key in _AXES if key not in _PLAIN_KEYS]
_INTEGER_KEYS = (*_PLAIN_KEYS, "example_marks", "lexicon_ids", "drafts")  # the others hold floats
# A trainer that smooths the labels takes them out of the batch, but the network still needs them.
LABEL_COPY = "decoder_labels"

NO_LABEL = -100  # pads the labels; Hugging Face's losses leave it out
OF_SOURCE = 0  # in `example_marks`: a subword of the source
MATCHING = 1  # a subword of the stored translation of a similar source, put after the source
STALE = 2  # likewise, but it translates a word that the source lacks
MARKS = 3  # how many kinds there are
VOICE_KINDS = 3  # in `voice`: passive, potential and other


def for_beams(feature: Tensor, rows: int) -> Tensor:
    """Repeat a feature [B, ...] to [rows, ...], as `generate` gives each sentence several beams.

    >>> for_beams(torch.tensor([7, 8]), rows=4)
    tensor([7, 7, 8, 8])
    """
    if rows % len(feature):
        raise EbmtError("the features are not those of this batch: their shape differs")
    if rows == len(feature):
        return feature
    return feature.repeat_interleave(rows // len(feature), 0)


def unpadded(batch: Mapping[str, Tensor], number: int, source: int, target: int) -> FeatureRow:
    """The row of a batch that has this number, without its padding.

    `source` is the length of its input, and `target` that of its labels.

    >>> unpadded({"input_ids": torch.tensor([[5, 6], [7, 0]])}, 1, source=1, target=0)
    {'input_ids': tensor([7])}
    """
    real_part = {"S": slice(source), "T": slice(target), "-": slice(None)}
    row = {}
    for key, values in batch.items():
        slices = tuple(real_part[axis] for axis in _AXES[key])
        # A view would keep all of the batch in memory, for as long as training keeps the row.
        row[key] = values[number][slices].clone()
    return row


def from_lists(row: Mapping[str, Any]) -> FeatureRow:
    """Make tensors of a row that a data set stores as lists. Its other columns are left out."""
    tensors = {}
    for key, axes in _AXES.items():
        if key not in row:
            continue
        dtype = torch.long if key in _INTEGER_KEYS else torch.float
        tensor = torch.as_tensor(row[key], dtype=dtype, device="cpu")
        if tensor.numel() == 0:  # an empty list does not show how many axes it has
            tensor = tensor.view([0] * len(axes))
        tensors[key] = tensor
    return tensors


def _widened(value: Tensor, shape: Sequence[int], fill: int, on_left: bool = False) -> Tensor:
    """Pad every axis with `fill` up to this shape: at its end, or else `on_left`, at its start."""
    margins: list[int] = []
    for wanted, size in zip(shape, value.shape, strict=True):
        gap = wanted - size
        margin = [gap, 0] if on_left else [0, gap]
        margins = margin + margins  # `pad` wants those of the last axis first
    return pad(value, margins, value=fill)


def extended(row: FeatureRow, ids: Sequence[int], marks: Sequence[int] = ()) -> FeatureRow:
    """The row with these subwords after its input. Their features are 0, but for their `marks`.

    >>> extended({"input_ids": torch.tensor([5]), "clauses": torch.tensor([1.0])}, [6, 7])
    {'input_ids': tensor([5, 6, 7]), 'clauses': tensor([1., 0., 0.])}
    """
    additions = {"input_ids": ids, "attention_mask": [1] * len(ids), "example_marks": marks}
    new_length = len(row["input_ids"]) + len(ids)
    result = {}
    for key, value in row.items():
        if key in additions:
            result[key] = torch.cat([value, value.new_tensor(additions[key])])
        else:
            axes = zip(_AXES[key], value.shape, strict=True)
            shape = [new_length if axis == "S" else size for axis, size in axes]
            result[key] = _widened(value, shape, fill=0)
    return result


def _common_shape(values: Sequence[Tensor]) -> list[int]:
    """The least shape that all fit into. No axis is empty, so that a network can run on it."""
    shape = [1] * values[0].dim()
    for value in values:
        shape = [max(most, size) for most, size in zip(shape, value.shape, strict=True)]
    return shape


def padded(rows: Sequence[FeatureRow], pad_id: int, on_left: bool = False) -> dict[str, Tensor]:
    """Stack rows into a batch. With `on_left`, what runs over the input is padded at its start.

    >>> rows = [{"input_ids": torch.tensor([5, 6])}, {"input_ids": torch.tensor([7])}]
    >>> padded(rows, pad_id=0)["input_ids"].tolist()
    [[5, 6], [7, 0]]
    """
    fills = {"input_ids": pad_id, "labels": NO_LABEL, "drafts": NO_SUBWORD}  # others get 0
    batch = {}
    for key in rows[0]:
        values = [row[key] for row in rows]
        shape = _common_shape(values)
        fill = fills.get(key, 0)
        pads_left = on_left and "S" in _AXES[key]
        batch[key] = torch.stack([_widened(value, shape, fill, pads_left) for value in values])
    return batch


class FeaturedIds(list[int]):
    """The ids of one input, as a list that also carries the input's features.

    Code that chooses or sorts inputs treats it as any list, and so the features go along.
    """

    def __init__(self, features: FeatureRow) -> None:
        super().__init__(features["input_ids"].tolist())
        self.features = {key: value for key, value in features.items() if key in FEATURE_KEYS}
