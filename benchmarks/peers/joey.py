"""JoeyNMT's Transformer and loss, in the shortest loop that trains them.

Its own trainer has no bfloat16 on a CPU, so this loop gives it that. Install it with
`pip install --no-deps joeynmt`, as it pins an old protobuf, and then install subword-nmt, plotly
and importlib-metadata.
"""

from types import SimpleNamespace

import torch
from joeynmt.batch import Batch
from joeynmt.model import build_model
from joeynmt.vocabulary import Vocabulary
from torch.nn.utils.rnn import pad_sequence

END = 1  # our id of it. Our texts never have the ids 0, 2 and 3
SPECIALS = SimpleNamespace(
    unk_token="<unk>",
    pad_token="<pad>",
    bos_token="<s>",
    eos_token="</s>",
    sep_token=None,
    lang_tags=[],
    unk_id=0,
    pad_id=1,
    bos_id=2,
    eos_id=3,
)


def _padded(rows):
    """In JoeyNMT's ids."""
    tensors = [torch.tensor(row) for row in rows]
    tensors = [ids.masked_fill(ids == END, SPECIALS.eos_id) for ids in tensors]
    return pad_sequence(tensors, batch_first=True, padding_value=SPECIALS.pad_id)


class Joey:
    """It has the sizes of `config`, which is that of our M2M100."""

    def __init__(self, config):
        side = {
            "type": "transformer",
            "num_layers": config.encoder_layers,
            "num_heads": config.encoder_attention_heads,
            "embeddings": {"embedding_dim": config.d_model, "scale": True},
            "hidden_size": config.d_model,
            "ff_size": config.encoder_ffn_dim,
            "dropout": config.dropout,
            "layer_norm": "pre",
        }
        vocabulary = Vocabulary([str(number) for number in range(4, config.vocab_size)], SPECIALS)
        settings = {"encoder": side, "decoder": side, "tied_embeddings": True, "tied_softmax": True}
        self.model = build_model(settings, vocabulary, vocabulary).train()
        self.model.loss_function = ("crossentropy", 0.1)
        self.optimizer = torch.optim.Adam(self.model.parameters(), 5e-4, fused=True)

    def train(self, batches, dtype):
        for sources, targets in batches:
            batch = Batch(
                src=_padded(sources),
                src_length=torch.tensor([len(row) for row in sources]),
                src_prompt_mask=None,
                trg=_padded([[SPECIALS.bos_id, *row] for row in targets]),
                trg_prompt_mask=None,
                indices=torch.arange(len(sources)),
                device=torch.device("cpu"),
                pad_index=SPECIALS.pad_id,
                eos_index=SPECIALS.eos_id,
            )
            with torch.autocast("cpu", torch.bfloat16, enabled=dtype == torch.bfloat16):
                loss = self.model(return_type="loss", **vars(batch))[0]
            (loss / batch.ntokens).backward()
            self.optimizer.step()
            self.optimizer.zero_grad()
