"""A network with its own beam search, as a baseline. It shares our care for literals."""

from collections.abc import Sequence
from functools import reduce
from itertools import islice
from typing import Any

import torch

from ebmt_torch.components.drafts import draft_list
from ebmt_torch.components.roles import Lists
from ebmt_torch.neural.backbone.network import Network, Rows
from ebmt_torch.neural.evidence.inputs import InputMaker
from ebmt_torch.neural.text.masking import MaskedSource
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.ragged import buckets
from ebmt_torch.text.paragraphs import sentences_of
from ebmt_torch.text.sentence import Sentence

_SUBWORDS_PER_BATCH = 600  # of the inputs; each takes a row of the cache for every beam


def generate(
    network: Network, inputs: Rows, beam: int, processors: Sequence[Any] = ()
) -> list[str]:
    """The text of transformers' `generate` for each input."""
    texts: dict[int, str] = {}
    lengths = torch.tensor(list(map(len, inputs)), device="cpu")
    for part in buckets(lengths, _SUBWORDS_PER_BATCH * growth(network.device), 1):
        rows = part.tolist()
        ids, mask = network.padded([inputs[at] for at in rows], on_left=network.is_prompted)
        start = ids if network.is_prompted else ids.new_tensor([network.start] * len(rows))
        found = network.run(
            network.model.generate,
            input_ids=ids,
            attention_mask=mask,
            **network.features([inputs[at] for at in rows]),
            **({} if network.is_prompted else {"decoder_input_ids": start}),
            num_beams=beam,
            do_sample=False,
            early_stopping=False,  # or a few short, unlikely endings stop it before the best ends
            eos_token_id=network.end,
            max_length=start.shape[1] + min(5 * ids.shape[1] // 2, network.longest - 2),
            logits_processor=list(processors),
        )
        texts |= zip(rows, map(network.text, found[:, start.shape[1] :].tolist()), strict=True)
    return [texts[at] for at in range(len(inputs))]


def unguided_texts(
    whole: Sequence[Sentence], lists: Lists, maker: InputMaker, beam: int
) -> list[str]:
    """One text for each input. A paragraph is cut, as networks like to stop after a sentence."""
    alphabet = maker.alphabet
    foundation = maker.foundation
    parts = [sentences_of(each, foundation.glossary) for each in whole]
    sentences = [each for own in parts for each in own]
    masked = [MaskedSource(each, alphabet) for each in sentences]
    pairs = zip(parts, map(draft_list, lists), strict=True)
    drafts = [given if len(own) == 1 else () for own, given in pairs for _ in own]
    found = generate(alphabet.network, maker(sentences, masked, drafts), beam)
    written = map(MaskedSource.decoded, masked, (text.partition("\n")[0] for text in found))
    return [reduce(foundation.target_language.join, islice(written, len(own))) for own in parts]
