"""How a source word's collocates shift its translation: "take" beside "picture" is 拍, not 拿."""

import torch
from torch import Tensor, nn

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, expand, take, where_true
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup

_COLLOCATES = 4  # of each word, strongest first
_PRIOR_COUNT = 2.0  # the weight of the plain lexicon, in sightings
_FLOOR = 0.01  # added to both probabilities, so that an unlikely word gets no large ratio


def _contexts(sentences: Ragged, model: CollocationModel) -> tuple[Tensor, Tensor]:
    """[tokens, _COLLOCATES]: keys of each word with its strongest collocates, and their r."""
    collocates, strengths = model.strongest(sentences, _COLLOCATES)
    return pack(sentences.values[:, None], collocates), strengths


class CollocateLexicon(Resizable):
    """Counts of (source word, its collocate, target word). This model is ours, not the paper's."""

    def __init__(self) -> None:
        super().__init__()
        self.contexts = KeyIndex()
        self.triples = KeyIndex()  # (context's row, target word)
        self.context_counts: Tensor = nn.Buffer(torch.zeros(0))
        self.triple_counts: Tensor = nn.Buffer(torch.zeros(0))

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, collocations: CollocationModel) -> None:
        keys, strengths = _contexts(corpus.source, collocations)
        self.contexts.store(keys[strengths > 0].unique())
        rows = self.contexts.find(keys).masked_fill(strengths == 0, -1)
        i, j = corpus.tokens
        links = torch.bincount(i, minlength=len(keys)).clamp(min=1)[:, None].expand_as(rows)
        known = rows >= 0
        self.context_counts = segment_sum(links[known].float(), rows[known], len(self.contexts))
        triples = pack(rows[i], corpus.target.values[j, None])[rows[i] >= 0]
        triples, counts = triples.unique(return_counts=True)
        self.triples.store(triples)
        self.triple_counts = counts.float()

    def forward(
        self,
        inputs: Ragged,
        sentence: Tensor,
        word: Tensor,
        lexicon: Lexicon,
        collocations: CollocationModel,
    ) -> Tensor:
        """For pairs of input and target word: the log of the factor that collocates give it."""
        keys, strengths = _contexts(inputs, collocations)
        rows = self.contexts.find(keys)
        seen = lookup(self.context_counts, rows, 0)
        shares = strengths.clamp(min=1e-12).sqrt() * (rows >= 0) * (strengths > 0)
        per_sighting = shares / (shares.sum(1, keepdim=True) + 1e-9) / (seen + _PRIOR_COUNT)
        plain_share = 1 - (per_sighting * seen).sum(1)

        query, rank = expand(take(inputs.lengths, sentence))
        token = take(take(inputs.offsets, sentence), query) + rank
        word = take(word, query)
        log_probs, is_known = lexicon.look_up(take(inputs.values, token), word)
        known = where_true(is_known)
        query, token, word, plain = (
            take(x, known) for x in (query, token, word, log_probs[:, 0].exp())
        )
        counts = lookup(
            self.triple_counts, self.triples.find(pack(take(rows, token), word[:, None])), 0
        )
        adapted = plain * take(plain_share, token) + (counts * take(per_sighting, token)).sum(1)
        before, after = (segment_sum(x, query, len(sentence)) + _FLOOR for x in (plain, adapted))
        return (after / before).log()
