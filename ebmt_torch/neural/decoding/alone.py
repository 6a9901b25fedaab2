"""Translating with a network's own beam search, transformers' `generate`, with no guidance.

This is the baseline for our guided search, so it prepares its text with the same care. A line is
cut into sentences, and a `MaskedSource` hides what a network would garble, such as URLs and
placeholders. "Open %s" is read as "Open X1", and the output "Ouvrir X1" is `decoded` to "Ouvrir
%s".

`Network` wraps a Hugging Face model, which `is_prompted` if it has no encoder. An `InputMaker`
turns sentences into `Rows`, which are lists of subword ids. *Drafts* are the translations of our
non-neural system, which some networks are trained to read.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import Any

import torch

from ebmt_torch.components.drafts import DraftList, draft_list
from ebmt_torch.components.roles import Lists
from ebmt_torch.neural.backbone.network import Network, Rows
from ebmt_torch.neural.evidence.inputs import InputMaker
from ebmt_torch.neural.text.masking import MaskedSource
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.ragged import buckets
from ebmt_torch.text.paragraphs import sentences_of
from ebmt_torch.text.sentence import Sentence

_SUBWORDS_PER_BATCH = 600  # of the inputs; each takes a row of the cache for every beam


@dataclass(frozen=True)
class Finished:
    """A translation that a beam search has ended."""

    text: str
    log_probability: float

    def score(self, length_penalty: float) -> float:
        """The log probability, divided by (characters + 1) ** length_penalty.

        Characters measure a text's length better than subwords do.

        >>> Finished("abc", -8.0).score(1.5)
        -1.0
        """
        return float(self.log_probability / (len(self.text) + 1) ** length_penalty)


def _searches(
    network: Network, inputs: Rows, beam: int, **options: Any
) -> Iterator[tuple[list[int], Any]]:
    """Call transformers' `generate` on inputs of like length. Gives their rows, and its result."""
    lengths = torch.tensor([len(ids) for ids in inputs], device="cpu")
    for bucket in buckets(lengths, _SUBWORDS_PER_BATCH * gpu_batch_factor(network.device), 1):
        rows = bucket.tolist()
        batch = [inputs[row] for row in rows]
        ids, mask = network.padded(batch, on_left=network.is_prompted)
        arguments = {"input_ids": ids, "attention_mask": mask, **network.features(batch)}
        start = ids
        if not network.is_prompted:
            start = ids.new_tensor([network.start] * len(rows))
            arguments["decoder_input_ids"] = start
        result = network.run(
            network.model.generate,
            num_beams=beam,
            do_sample=False,
            early_stopping=False,  # or a few short, unlikely endings stop it before the best ends
            eos_token_id=network.end,
            max_length=start.shape[1] + min(5 * ids.shape[1] // 2, network.longest - 2),
            return_dict_in_generate=True,
            **arguments,
            **options,
        )
        result.sequences = result.sequences[:, start.shape[1] :]
        yield rows, result


def generate(
    network: Network, inputs: Rows, beam: int, processors: Sequence[Any] = ()
) -> list[str]:
    """The text of transformers' `generate` for each input."""
    texts = [""] * len(inputs)
    for rows, result in _searches(network, inputs, beam, logits_processor=list(processors)):
        for row, ids in zip(rows, result.sequences.tolist(), strict=True):
            texts[row] = network.text(ids)
    return texts


def finished_lists(network: Network, inputs: Rows, beam: int) -> list[list[Finished]]:
    """Gives all the translations that each input's beam ends with. `beam` must be at least 2."""
    lists: list[list[Finished]] = [[] for _ in inputs]
    options = {"num_return_sequences": beam, "length_penalty": 1.0, "output_scores": True}
    for rows, result in _searches(network, inputs, beam, **options):
        means = result.sequences_scores.tolist()  # the log probability of a subword, on average
        for number, ids in enumerate(result.sequences.tolist()):
            length = ids.index(network.end) + 1 if network.end in ids else len(ids)
            translation = Finished(network.text(ids), means[number] * length)
            lists[rows[number // beam]].append(translation)
    return lists


def best_texts(lists: Sequence[Sequence[Finished]], length_penalty: float) -> list[str]:
    return [max(options, key=lambda one: one.score(length_penalty)).text for options in lists]


class UnguidedInputs:
    """Lines as a network's inputs. A paragraph is cut, as networks like to stop after a sentence.

    `lists` are the other components' translations of each line, for a network that reads drafts.
    """

    def __init__(self, lines: Sequence[Sentence], lists: Lists, maker: InputMaker) -> None:
        self.network = maker.alphabet.network
        self._language = maker.foundation.target_language
        self._sentence_counts = []  # of each line
        sentences: list[Sentence] = []
        drafts: list[DraftList] = []
        for line, translations in zip(lines, lists, strict=True):
            parts = sentences_of(line, maker.foundation.glossary)
            self._sentence_counts.append(len(parts))
            sentences += parts
            # A draft is of the whole line, and so of no use for a part of it.
            drafts += [draft_list(translations)] if len(parts) == 1 else [()] * len(parts)
        self._masked = [MaskedSource(sentence, maker.alphabet) for sentence in sentences]
        self.rows = maker(sentences, self._masked, drafts)

    def written(self, texts: Sequence[str]) -> list[str]:
        """One text for each line, from the network's text for each of `rows`."""
        sentences = (
            source.decoded(text.partition("\n")[0])
            for source, text in zip(self._masked, texts, strict=True)
        )
        counts = self._sentence_counts
        return [reduce(self._language.join, islice(sentences, count)) for count in counts]

    def translations(self, beam: int, length_penalty: float | None = None) -> list[str]:
        """Translates each line. With no `length_penalty`, `generate` picks the best of a beam."""
        if length_penalty is None or beam == 1:
            return self.written(generate(self.network, self.rows, beam))
        lists = finished_lists(self.network, self.rows, beam)
        return self.written(best_texts(lists, length_penalty))
