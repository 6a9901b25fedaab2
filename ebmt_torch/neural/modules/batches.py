"""The keys of a batch of features, and the way between a padded batch and its rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError
from ebmt_torch.neural.modules.prior import NO_SUBWORD

FeatureRow = dict[str, Tensor]  # the keys of a batch, for one sentence and without padding

# For each key: its axes after the batch's. S runs over the input, and T over the labels.
_AXES = {
    "input_ids": "S",
    "attention_mask": "S",
    "labels": "T",
    "collocations": "SS",
    "voice": "-",
    "output_voice": "-",
    "target_voice": "-",
    "clauses": "S",
    "alignment": "TS",
    "example_marks": "S",
    "lexicon_ids": "S-",
    "lexicon": "S-",
    "drafts": "--",
    "draft_shares": "-",
}
_WHOLE_NUMBERS = "input_ids", "attention_mask", "labels", "example_marks", "lexicon_ids", "drafts"
FEATURE_KEYS = list(_AXES)[3:]  # those that a plain network does not know
# A trainer that smooths the labels takes them out of the batch, but the network still needs them.
LABEL_COPY = "decoder_labels"

NO_LABEL = -100  # pads the labels; Hugging Face's losses leave it out
OF_SOURCE = 0  # in `example_marks`: a subword of the source
MATCHING = 1  # one of an example's translation
STALE = 2  # likewise, but it translates a word that the source lacks
MARKS = 3  # how many kinds there are
VOICE_KINDS = 3  # in `voice`: passive, potential and other


def for_beams(feature: Tensor, rows: int) -> Tensor:
    """`generate` gives each sentence several rows, which stand together."""
    if rows % len(feature):
        raise EbmtError("the features are not those of this batch: their shape differs")
    return feature if rows == len(feature) else feature.repeat_interleave(rows // len(feature), 0)


def unpadded(batch: Mapping[str, Tensor], at: int, source: int, target: int) -> FeatureRow:
    """One row of a batch, whose input and labels have these lengths."""
    ends = {"S": source, "T": target, "-": None}
    row = {key: x[at][tuple(slice(ends[a]) for a in _AXES[key])] for key, x in batch.items()}
    # A view would keep all of the batch's padding in memory, for as long as training keeps the row.
    return {key: x.clone() for key, x in row.items()}


def from_lists(row: Mapping[str, Any]) -> FeatureRow:
    """As a data set stores it. Its other columns are left out."""
    kinds = {key: torch.long if key in _WHOLE_NUMBERS else torch.float for key in _AXES}
    found = {x: torch.as_tensor(row[x], dtype=kinds[x], device="cpu") for x in _AXES if x in row}
    # An empty list has forgotten its further axes.
    return {key: x if x.numel() else x.view([0] * len(_AXES[key])) for key, x in found.items()}


def _widened(value: Tensor, shape: Sequence[int], fill: int, on_left: bool = False) -> Tensor:
    gaps = [wanted - size for wanted, size in zip(shape, value.shape, strict=True)]
    return pad(
        value, [x for gap in gaps[::-1] for x in ((gap, 0) if on_left else (0, gap))], value=fill
    )


def extended(row: FeatureRow, ids: Sequence[int], marks: Sequence[int] = ()) -> FeatureRow:
    """With these subwords after its input. They have no features but their `marks`."""
    tails = {"input_ids": ids, "attention_mask": [1] * len(ids), "example_marks": marks}
    length = len(row["input_ids"]) + len(ids)
    result = {}
    for key, value in row.items():
        if key in tails:
            result[key] = torch.cat([value, value.new_tensor(tails[key])])
        else:
            sizes = zip(_AXES[key], value.shape, strict=True)
            result[key] = _widened(value, [length if a == "S" else x for a, x in sizes], 0)
    return result


def padded(rows: Sequence[FeatureRow], pad_id: int, on_left: bool = False) -> dict[str, Tensor]:
    """A batch. Every axis has at least one place, so that a network can run on it."""
    batch = {}
    fills = {"input_ids": pad_id, "labels": NO_LABEL, "drafts": NO_SUBWORD}
    for key in rows[0]:
        values = [row[key] for row in rows]
        fill = fills.get(key, 0)
        shape = [max(1, *sizes) for sizes in zip(*(x.shape for x in values), strict=True)]
        is_left = on_left and "S" in _AXES[key]
        batch[key] = torch.stack([_widened(x, shape, fill, is_left) for x in values])
    return batch


class FeaturedIds(list[int]):
    """The ids of one input, which carry its features wherever rows are chosen or sorted."""

    def __init__(self, features: FeatureRow) -> None:
        super().__init__(features["input_ids"].tolist())
        self.features = {key: x for key, x in features.items() if key in FEATURE_KEYS}
