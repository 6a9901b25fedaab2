"""A network with its own beam search. It gets our care for literals and typography."""

import torch

from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.decoding.alone import generate
from ebmt_torch.neural.text.alphabet import Alphabet
from ebmt_torch.neural.text.masking import MaskedSource
from ebmt_torch.neural.text.numbers import NumberWords
from ebmt_torch.neural.training.stream import PairStream
from ebmt_torch.neural.training.trainer import FinetuneConfig, finetune_network
from ebmt_torch.ops.devices import fastest_dtype
from ebmt_torch.systems.paragraphs import cut_paragraphs
from ebmt_torch.text.paragraphs import sentences_of

BEAM = 4


class Plain:
    """`hybrid` lends its tokenisers, and cuts long lines as it does for us.

    A network that has not been adapted stops after a sentence, so it gets one at a time.
    """

    keeps_paragraphs = False  # those with a near match, as ours does

    def __init__(self, name, hybrid):
        model, tokenizer = Pinned.of(name).open()
        languages = hybrid.text.source.tag, hybrid.text.target.tag
        self.network = Network(model.to(hybrid.device), tokenizer, *languages)
        self.hybrid, self.dtype = hybrid, fastest_dtype(hybrid.device)
        self.alphabet = Alphabet(self.network, hybrid.foundation, NumberWords())

    def rows(self, corpus):
        """The subwords of both sides."""
        tokenize = self.hybrid.foundation.source_language.tokenize
        spellings = [MaskedSource(tokenize(line), self.alphabet) for line in corpus.sources]
        targets = list(map(MaskedSource.encoded, spellings, corpus.targets))
        return self.network.inputs([x.text for x in spellings]), self.network.outputs(targets)

    def finetune(self, corpus, minutes):
        config = FinetuneConfig(minutes=minutes)
        return finetune_network(
            self.network, PairStream.of_rows(self.rows(corpus)), config, self.dtype, 0
        )

    def segments(self, lines, keeps_paragraphs):
        foundation, lines = self.hybrid.foundation, self.hybrid.engine.segment(lines)
        if keeps_paragraphs:
            return cut_paragraphs(foundation, lines)
        return [[y for x in line for y in sentences_of(x, foundation.glossary)] for line in lines]

    @torch.no_grad()
    def translate(self, lines, processors=()):
        segments, network = self.segments(lines, self.keeps_paragraphs), self.network
        spellings = [MaskedSource(each, self.alphabet) for line in segments for each in line]
        network.model.to(self.dtype)
        texts = generate(network, network.inputs([x.text for x in spellings]), BEAM, processors)
        written = map(MaskedSource.decoded, spellings, texts)
        return [" ".join(next(written) for _ in line) for line in segments]
