"""Small trainable parts through which a Hugging Face network reads what our other models know.

That knowledge comes as *features*, which are extra tensors in the batch. The modules act in three
places, through hooks, so that the network's own code stays as it is.

On the source's embeddings, they add learned vectors:

- `voice`: whether the translation is to be passive, potential ("can be done") or neither.
- `clauses`: whether a subword is in a relative clause.
- `examples`: the input goes on with the stored translations of similar sentences, and each subword
  is marked as the source's, as fit to copy, or as translating a word that the source lacks.

On self-attention, `collocations` adds a bias between words that tend to occur together.

On the logits, they add *gains* for the subwords that they suggest:

- `lexicon`: the translations of the source subwords that a `Pointer`, an attention head of our own,
  attends to. `alignment` adds a loss that draws that head towards a word aligner's links.
- `examples`: the subwords of the examples that a second such head attends to.
- `prior`: the subwords that come next in the *drafts*, another system's best translations.

`using_features` switches the hooks on for one pass, and they share a `FeaturePass`. Shapes: B
sentences, S input subwords, T output steps, the width H of a state, and a vocabulary of V.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot, pad

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.neural.modules.batches import MARKS, OF_SOURCE, VOICE_KINDS, for_beams
from ebmt_torch.neural.modules.collocation_bias import AttentionWeights
from ebmt_torch.neural.modules.gains import with_gains
from ebmt_torch.neural.modules.hooks import hook_state, hooked
from ebmt_torch.neural.modules.pointers import Copier, Pointer, Suggestions, guided_alignment_loss
from ebmt_torch.neural.modules.prior import DraftPrior

FEATURES = "ebmt_features"  # the modules' name in a network, and that of their list in its config


class _Needs(NamedTuple):
    """What one module needs of a batch."""

    keys: list[str]  # that it reads
    remedy: str  # what a collator must be given, in order to make those


MODULES = {
    "collocations": _Needs(["collocations"], "a model with collocations, such as the hybrid"),
    "voice": _Needs(["output_voice"], "a model of Japanese input"),
    "clauses": _Needs(["clauses"], "a model of Chinese input, such as the hybrid"),
    "examples": _Needs(["example_marks"], "examples=1"),
    "lexicon": _Needs(["lexicon_ids", "lexicon"], "lexicon=True"),
    "prior": _Needs(["drafts", "draft_shares"], "drafts=held_out_drafts(model)"),
    "alignment": _Needs([], ""),  # its key comes with the labels, and only the loss reads it
}
_NEED_AN_ENCODER = {"examples", "lexicon", "prior", "alignment"}
_EMBEDDINGS = {"voice": VOICE_KINDS, "clauses": 1, "examples": MARKS}  # how many vectors each has


@dataclass
class FeaturePass:
    """What the hooks hand on to each other, during one `forward` or `generate`."""

    modules: "FeatureModules | None"  # none, if the network runs as it would without them
    batch: Mapping[str, Tensor]
    is_reading: bool = True  # whether the source is being embedded, and not the target
    encoded: Tensor | None = None  # [B, S, H]
    written: Tensor | None = None  # [B, T]: the decoder's input
    history: Tensor | None = None  # all its input so far; with a cache, `written` is just the last
    consensus: float = 0.0  # an extra weight on the drafts' votes; only `generate` sets it
    alignment_loss: Tensor | None = None


class FeatureModules(nn.Module):
    """The chosen modules of one network. Each but the prior starts as if it were not there.

    It holds only their weights, so that peft can copy it for each adapter.
    """

    def __init__(self, network: Any, names: Sequence[str]) -> None:
        super().__init__()
        for name in names:
            require_choice("a feature", name, MODULES)
            if name in _NEED_AN_ENCODER and not network.config.is_encoder_decoder:
                raise EbmtError(f"the feature {name!r} needs a network with an encoder")
        has_one_vocabulary = getattr(network.config, "share_encoder_decoder_embeddings", True)
        if "examples" in names and not has_one_vocabulary:
            raise EbmtError("the feature 'examples' copies, so both sides need one vocabulary")
        self.names = list(names)
        encoder_width = network.get_input_embeddings().weight.shape[1]
        decoder_width = network.get_output_embeddings().weight.shape[1]
        tables = {}
        for name, count in _EMBEDDINGS.items():
            if name in names:
                tables[name] = torch.zeros(count, encoder_width)
        self.embeddings = nn.ParameterDict(tables)
        self.bias = AttentionWeights(network) if "collocations" in names else None
        needs_pointer = "lexicon" in names or "alignment" in names
        self.pointer = Pointer(encoder_width, decoder_width) if needs_pointer else None
        self.lexicon = Suggestions(decoder_width) if "lexicon" in names else None
        self.copier = Copier(encoder_width, decoder_width) if "examples" in names else None
        self.prior = DraftPrior(decoder_width) if "prior" in names else None

    def forward(self, batch: Mapping[str, Tensor]) -> FeaturePass:
        """Begin a pass. Under peft, this call goes to the active adapter's copy."""
        for name in self.names:
            keys, remedy = MODULES[name]
            if not all(key in batch for key in keys):
                raise EbmtError(f"the batch has no {keys[0]!r}; its collator needs {remedy}")
        return FeaturePass(self, batch)

    def with_embeddings(self, current: FeaturePass, vectors: Tensor) -> Tensor:
        """Add a mix of each module's vectors to the embeddings [B, S, H] of the source."""
        batch = current.batch
        length = batch["input_ids"].shape[1]
        is_after_prompt = vectors.shape[1] < length
        if not current.is_reading or is_after_prompt:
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
            added = for_beams(mix.to(table) @ table, len(vectors))  # `mix` is [B, S, vectors]
            # A decoder-only network's input may go on after the source.
            added = pad(added, (0, 0, 0, vectors.shape[1] - length))
            vectors = vectors + added.to(vectors)
        return vectors

    def with_suggestions(self, current: FeaturePass, states: Tensor, logits: Tensor) -> Tensor:
        """Adds what the lexicon, the examples and the drafts say to the logits [B, T, V]."""
        if current.encoded is None or current.written is None:
            raise EbmtError("these features need input_ids, and not encoder_outputs or embeddings")
        batch = {key: for_beams(value, len(logits)) for key, value in current.batch.items()}
        encoded = for_beams(current.encoded, len(logits))
        marks = batch.get("example_marks", torch.zeros_like(batch["input_ids"]))
        is_example = marks != OF_SOURCE
        gains = []
        if self.pointer is not None:
            is_source = batch["attention_mask"].bool() & ~is_example
            log_weights = self.pointer(states, encoded, is_source)
            if "alignment" in batch and "alignment" in self.names:
                # Some families end their labels with a token that the decoder is not asked for.
                links = batch["alignment"]
                links = pad(links, (0, 0, 0, log_weights.shape[1] - links.shape[1]))
                current.alignment_loss = guided_alignment_loss(log_weights, links)
            if self.lexicon is not None:
                gain = self.lexicon(states, log_weights, batch["lexicon_ids"], batch["lexicon"])
                gains.append(gain)
        if self.copier is not None:
            gain = self.copier(states, encoded, batch["input_ids"], is_example, current.written)
            gains.append(gain)
        if self.prior is not None:
            history = current.written if current.history is None else current.history
            shares = batch["draft_shares"]
            gains.append(self.prior(states, batch["drafts"], shares, history, current.consensus))
        return with_gains(logits, gains)


def _note_encoded(encoder: nn.Module, _: Any, output: Any) -> None:
    """A hook after the encoder, which keeps its output for the pointers."""
    current = hook_state(encoder, _note_encoded)
    if current is not None:
        current.encoded = output[0]
        current.is_reading = False


def _note_written(decoder: nn.Module, _: Any, options: Any) -> None:
    """A hook before the decoder, which keeps its input."""
    current = hook_state(decoder, _note_written)
    if current is not None:
        current.written = options.get("input_ids")
        current.is_reading = False


def _embed(embeddings: nn.Module, _: Any, vectors: Tensor) -> Any:
    """A hook after the input embeddings."""
    current = hook_state(embeddings, _embed)
    if current is None:
        return vectors
    return current.modules.with_embeddings(current, vectors)


def _suggest(output_layer: nn.Module, arguments: Any, logits: Tensor) -> Any:
    """A hook after the output layer, whose argument is the decoder's states."""
    current = hook_state(output_layer, _suggest)
    if current is None:
        return logits
    return current.modules.with_suggestions(current, arguments[0], logits)


@contextmanager
def using_features(network: Any, batch: Mapping[str, Tensor] | None) -> Iterator[FeaturePass]:
    """Within this context, the network and its parts use the features of this batch, if any.

    `forward`, `generate`, our trainer and our search all come through here.
    """
    if batch is not None and hasattr(network, FEATURES):
        current = getattr(network, FEATURES)(batch)
    else:
        current = FeaturePass(None, {})
    modules = current.modules
    with ExitStack() as changes:  # it undoes each of them at the end
        vars(network)["ebmt_pass"] = current
        changes.callback(vars(network).update, ebmt_pass=None)
        if modules is not None:
            reader = network  # the part that embeds the source
            if network.config.is_encoder_decoder:
                reader = network.get_encoder()
                decoder = network.get_decoder()
                changes.enter_context(hooked(reader, _note_encoded, current))
                changes.enter_context(hooked(decoder, _note_written, current, is_before=True))
            changes.enter_context(hooked(reader.get_input_embeddings(), _embed, current))
            if modules.pointer or modules.copier or modules.prior:
                changes.enter_context(hooked(network.get_output_embeddings(), _suggest, current))
            if modules.bias is not None:
                changes.enter_context(modules.bias.biasing(network, current.batch["collocations"]))
        yield current
