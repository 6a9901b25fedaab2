"""Each public module inside a user's model, so that one test can put them all through a contract.

A case takes a tokeniser's batch: `ids` and a `mask`. Its result has a row for each sentence, which
must not depend on the padding.
"""

import torch
from torch import nn

import ebmt_torch
from ebmt_torch import (
    CRF,
    Aligner,
    AlignerConfig,
    CollocationModel,
    ExampleIndex,
    Lattice,
    NgramModel,
    VoiceClassifier,
    edit_distance,
)
from tests.toy import random_rows

WORDS = 12  # from 0, as no id is special


def tokenised(rows, side="right", extra=0, pad_id=0):
    """Padded ids and a mask of 0 and 1."""
    width = max(map(len, rows), default=0) + extra
    ids, mask = torch.full((len(rows), width), pad_id), torch.zeros(len(rows), width).long()
    for number, row in enumerate(rows):
        start = 0 if side == "right" else width - len(row)
        ids[number, start : start + len(row)] = torch.tensor(row, dtype=torch.long)
        mask[number, start : start + len(row)] = 1
    return ids, mask


CORPUS = random_rows(80, 7, range(WORDS), shortest=2)
SENTENCES = [*random_rows(5, 6, range(WORDS), shortest=2, seed=1), [3], []]


def by_rank(values, mask):
    """[B]: a sum over [B, L] in which the n-th real position counts n times."""
    return (values * mask * mask.cumsum(1)).sum(1)


def by_ranks(table, mask):
    """The same for [B, L, L]."""
    return by_rank((table * (mask * mask.cumsum(1) ** 2)[:, None]).sum(2), mask)


class Case(nn.Module):
    public = None  # the class or function that it stands for
    is_fitted = True  # whether it has `fit`
    checks_ids = True
    has_gradient = True

    def __init__(self):
        super().__init__()
        self.module = self.public() if self.is_fitted else None

    def fit(self, ids, mask):
        if self.is_fitted:
            self.module.fit(ids, mask=mask)
        return self


class AlignerLikelihood(Case):
    public = Aligner

    def fit(self, ids, mask):
        self.module.fit(ids, ids.flip(1), source_mask=mask, target_mask=mask.flip(1))
        return self

    def forward(self, ids, mask):
        return self.module(ids, ids, source_mask=mask, target_mask=mask)


class AlignerWithoutJumps(AlignerLikelihood):
    def __init__(self):
        super().__init__()
        self.module = Aligner(AlignerConfig(hmm_iterations=0))


class AlignerLinks(AlignerLikelihood):
    def forward(self, ids, mask):
        sides = {"source_mask": mask, "target_mask": mask}
        forward, backward = self.module.posteriors(ids, ids, **sides)
        return by_ranks(forward + 2 * backward + self.module.align(ids, ids, **sides), mask)


class Collocations(Case):
    public = CollocationModel

    def forward(self, ids, mask):
        risk = self.module.risk(ids, mask=mask)
        return by_ranks(self.module(ids, mask=mask), mask) + by_rank(risk, mask)


class LanguageModel(Case):
    public = NgramModel
    has_gradient = False

    def forward(self, ids, mask):
        return self.module(ids, mask=mask)


class Search(Case):
    public = ExampleIndex
    has_gradient = False

    def forward(self, ids, mask):
        methods = "edit", "collocations", "bm25", "coverage"
        found = [self.module(ids, 3, mask, method) for method in methods]
        return torch.cat([scores + rows for scores, rows in found], 1)


class SearchByOwnCollocations(Case):
    public = ExampleIndex

    def __init__(self):
        super().__init__()
        self.module = ExampleIndex(CollocationModel())

    def fit(self, ids, mask):
        self.module.collocations.fit(ids, mask=mask)
        return super().fit(ids, mask)

    def forward(self, ids, mask):
        return self.module.search(ids, k=3, mask=mask, method="collocations")[0]


class Voice(Case):
    public = VoiceClassifier
    checks_ids = False  # any integer is a feature's key

    def fit(self, ids, mask):
        self.module.fit(ids, torch.arange(len(ids)) % 3, mask=mask)
        return self

    def forward(self, ids, mask):
        return self.module(ids, mask=mask)


class OnEmbeddings(Case):
    """For those that take a network's scores."""

    is_fitted = checks_ids = False

    def __init__(self):
        super().__init__()
        self.scores = nn.Parameter(torch.arange(3.0 * WORDS).sin().view(WORDS, 3))

    def embedded(self, ids):
        return self.scores[ids % WORDS]


class Tagger(OnEmbeddings):
    public = CRF

    def __init__(self):
        super().__init__()
        self.module = CRF(3)

    def forward(self, ids, mask):
        crf, emissions = self.module, self.embedded(ids)
        columns = [
            crf(emissions, ids % 3, mask, reduction="none"),
            crf.log_partition(emissions, mask),
            by_rank(crf.marginals(emissions, mask)[:, :, 0] + crf.decode(emissions, mask), mask),
            crf.kbest(emissions, 2, mask)[1][:, 0],
        ]
        return torch.stack(columns, 1)


class Distance(OnEmbeddings):
    public = staticmethod(edit_distance)

    def forward(self, ids, mask):
        sides = {"source_mask": mask, "target_mask": mask.flip(1)}
        costs = (self.embedded(ids)[:, :, None] - self.embedded(ids.flip(1))[:, None]).abs().sum(3)
        soft = edit_distance(costs, temperature=0.5, **sides)
        return soft + edit_distance(ids, ids.flip(1), **sides)


class ConfusionNetwork(OnEmbeddings):
    public = Lattice

    def forward(self, ids, mask):
        scores = self.embedded(ids)
        lattice = Lattice.from_confusion_network(scores, mask=mask)
        best, labels = lattice.viterbi()
        columns = [
            best + labels.clamp(min=0).sum(1),
            lattice.kbest(2)[0][:, 0],
            lattice.log_partition(),
            by_rank(lattice.marginals().view_as(scores)[:, :, 0], mask),
        ]
        return torch.stack(columns, 1)


CASES = [
    AlignerLikelihood,
    AlignerWithoutJumps,
    AlignerLinks,
    Collocations,
    LanguageModel,
    Search,
    SearchByOwnCollocations,
    Voice,
    Tagger,
    Distance,
    ConfusionNetwork,
]


def fitted(case, **padding):
    return case().fit(*tokenised(CORPUS, **padding))


def public_modules():
    """Those that work on tensors. A translator and its components take text."""
    members = (getattr(ebmt_torch, name) for name in ebmt_torch.__all__)
    modules = {x for x in members if isinstance(x, type) and issubclass(x, nn.Module)}
    return modules - {ebmt_torch.Translator, ebmt_torch.Component}
