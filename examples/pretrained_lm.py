"""A component that scores candidates with a pretrained language model.

ebmt train plugins=examples/pretrained_lm.py model.plus=[pretrained_lm] data.train=...
"""

from dataclasses import dataclass

from torch.nn.functional import cross_entropy
from transformers import AutoModelForCausalLM, AutoTokenizer

import ebmt_torch


@ebmt_torch.register("pretrained_lm")
class PretrainedLm(ebmt_torch.Component):
    @dataclass
    class Config:  # model.pretrained_lm.network=NAME_OR_DIR
        network: str = "distilbert/distilgpt2"

    def __init__(self, config, text):
        super().__init__(config, text)
        self.candidate_weights = {"pretrained_lm": 0.2}  # where tuning starts
        self.tokenizer = AutoTokenizer.from_pretrained(config.network)
        self.tokenizer.pad_token = self.tokenizer.eos_token
        self.network = AutoModelForCausalLM.from_pretrained(config.network).requires_grad_(False)

    def score_candidates(self, batch, candidates):
        texts = [self.tokenizer.eos_token + text for text in candidates.texts]
        scores = []
        for start in range(0, len(texts), 32):
            inputs = self.tokenizer(texts[start : start + 32], padding=True, return_tensors="pt")
            ids, mask = (inputs[key].to(batch.device) for key in ("input_ids", "attention_mask"))
            logits = self.network(ids[:, :-1]).logits.float().flatten(0, 1)
            losses = cross_entropy(logits, ids[:, 1:].flatten(), reduction="none")
            scores += (-losses.view(len(ids), -1) * mask[:, 1:]).sum(1).tolist()
        return {"pretrained_lm": scores}
