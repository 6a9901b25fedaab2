"""The papers' features as trainable parts of a Hugging Face network."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot, pad

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.models.features.attention import CollocationBias, for_beams
from ebmt_torch.models.features.batches import MARKS, OF_SOURCE, VOICE_KINDS
from ebmt_torch.models.features.gains import with_gains
from ebmt_torch.models.features.pointers import Copier, Pointer, Suggestions, guided_alignment_loss
from ebmt_torch.models.features.prior import DraftPrior

# For each module: the keys of a batch that it reads, and how a collator comes to give them.
MODULES = {
    "collocations": (["collocations"], "a model with collocations, such as the hybrid"),
    "voice": (["output_voice"], "a model of Japanese input"),
    "clauses": (["clauses"], "a model of Chinese input, such as the hybrid"),
    "examples": (["example_marks"], "examples=1"),
    "lexicon": (["lexicon_ids", "lexicon"], "lexicon=True"),
    "prior": (["drafts", "draft_shares"], "drafts=held_out_drafts(model)"),
    "alignment": ([], ""),  # its key comes with the labels, and only the loss reads it
}
_NEED_AN_ENCODER = {"examples", "lexicon", "prior", "alignment"}
_EMBEDDINGS = {"voice": VOICE_KINDS, "clauses": 1, "examples": MARKS}  # the vectors of each


@dataclass
class FeaturePass:
    """What the hooks hand on to each other, during one `forward` or `generate`."""

    batch: Mapping[str, Tensor]
    is_reading: bool = True  # whether the source is being embedded, and not the target
    encoded: Tensor | None = None  # [B, S, H]
    written: Tensor | None = None  # [B, T]: the decoder's input
    history: Tensor | None = None  # all of that so far, where a cache leaves it only the last step
    consensus: float = 0.0  # see `DraftPrior`; only `generate` sets it
    loss: Tensor | None = None


class FeatureModules(nn.Module):
    """The chosen modules of one network. Each but the prior starts as if it were not there."""

    def __init__(self, network: Any, names: Sequence[str]) -> None:
        super().__init__()
        for name in names:
            require_choice("a feature", name, MODULES)
            if name in _NEED_AN_ENCODER and not network.config.is_encoder_decoder:
                raise EbmtError(f"the feature {name!r} needs a network with an encoder")
        if "examples" in names and not getattr(
            network.config, "share_encoder_decoder_embeddings", 1
        ):
            raise EbmtError("the feature 'examples' copies, so both sides need one vocabulary")
        self.names, self.current = list(names), list[FeaturePass]()
        width = network.get_input_embeddings().weight.shape[1]
        widths = width, network.get_output_embeddings().weight.shape[1]
        self.embeddings = nn.ParameterDict(
            {x: torch.zeros(count, width) for x, count in _EMBEDDINGS.items() if x in names}
        )
        self.bias = CollocationBias(network) if "collocations" in names else None
        self.pointer = Pointer(*widths) if {"lexicon", "alignment"} & {*names} else None
        self.lexicon = Suggestions(widths[1]) if "lexicon" in names else None
        self.copier = Copier(*widths) if "examples" in names else None
        self.prior = DraftPrior(widths[1]) if "prior" in names else None

    def _embed(self, own: FeaturePass, _: nn.Module, __: Any, vectors: Tensor) -> Tensor:
        """Each subword of the source gets a mix of each module's vectors."""
        batch, rows, length = own.batch, len(vectors), own.batch["input_ids"].shape[1]
        if not own.is_reading or vectors.shape[1] < length:  # the latter is a step after a prompt
            return vectors
        for name, table in self.embeddings.items():
            if name == "voice":
                # Told the target's own voice, it learns to obey (Yamagishi et al., 2016).
                voice = batch.get("target_voice", batch["output_voice"])
                mix = voice[:, None].expand(-1, length, -1)
            elif name == "clauses":
                mix = batch["clauses"][:, :, None]
            else:
                mix = one_hot(batch["example_marks"], MARKS)
            added = for_beams(mix.to(table) @ table, rows)
            vectors = vectors + pad(added, (0, 0, 0, vectors.shape[1] - length)).to(vectors)
        return vectors

    def _suggest(self, own: FeaturePass, _: nn.Module, given: Any, logits: Tensor) -> Tensor:
        """Adds what the lexicon, the examples and the drafts say to the logits [B, T, V]."""
        if own.encoded is None or own.written is None:
            raise EbmtError("these features need input_ids, and not encoder_outputs or embeddings")
        states, gains = given[0], []
        batch = {key: for_beams(x, len(logits)) for key, x in own.batch.items()}
        encoded = for_beams(own.encoded, len(logits))
        is_example = batch.get("example_marks", torch.zeros_like(batch["input_ids"])) != OF_SOURCE
        if self.pointer is not None:
            log_weights = self.pointer(
                states, encoded, batch["attention_mask"].bool() & ~is_example
            )
            if "alignment" in batch and "alignment" in self.names:
                # Some families end their labels with a token that the decoder is not asked for.
                links = batch["alignment"]
                links = pad(links, (0, 0, 0, log_weights.shape[1] - links.shape[1]))
                own.loss = guided_alignment_loss(log_weights, links)
            if self.lexicon is not None:
                suggested = batch["lexicon_ids"], batch["lexicon"]
                gains.append(self.lexicon(states, log_weights, *suggested))
        if self.copier is not None:
            copied = batch["input_ids"], is_example, own.written
            gains.append(self.copier(states, encoded, *copied))
        if self.prior is not None:
            history = own.written if own.history is None else own.history
            drafts = batch["drafts"], batch["draft_shares"]
            gains.append(self.prior(states, *drafts, history, own.consensus))
        return with_gains(logits, gains)

    def _hooks(self, network: Any, own: FeaturePass) -> Iterator[Any]:
        def note_encoded(_: nn.Module, __: Any, output: Any) -> None:
            own.encoded, own.is_reading = output[0], False

        def note_written(_: nn.Module, __: Any, options: Any) -> None:
            own.written, own.is_reading = options.get("input_ids"), False

        reader = network
        if network.config.is_encoder_decoder:
            reader = network.get_encoder()
            yield reader.register_forward_hook(note_encoded)
            yield network.get_decoder().register_forward_pre_hook(note_written, with_kwargs=True)
        yield reader.get_input_embeddings().register_forward_hook(partial(self._embed, own))
        if self.pointer or self.copier or self.prior:
            yield network.get_output_embeddings().register_forward_hook(partial(self._suggest, own))

    @contextmanager
    def idle(self) -> Iterator[None]:
        """Within this context, the network runs as if it had no modules."""
        self.current.append(FeaturePass({}))
        try:
            yield
        finally:
            self.current.clear()

    @contextmanager
    def forward(self, network: Any, batch: Mapping[str, Tensor]) -> Iterator[FeaturePass]:
        """Within this context, the network uses the features of this batch."""
        for name in self.names:
            if (keys := MODULES[name][0]) and not all(key in batch for key in keys):
                raise EbmtError(
                    f"the batch has no {keys[0]!r}; its collator needs {MODULES[name][1]}"
                )
        with ExitStack() as changes:
            self.current.append(own := FeaturePass(batch))
            changes.callback(self.current.clear)
            for hook in self._hooks(network, own):
                changes.enter_context(hook)
            if self.bias is not None:
                changes.enter_context(self.bias(batch["collocations"]))
            yield own
