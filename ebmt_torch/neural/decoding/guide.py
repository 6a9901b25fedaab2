"""A small network that corrects a pretrained one's next-subword scores by what a memory says.

It is fitted to the dev references by likelihood, and so learns how far to trust each kind of
evidence at each match, and when an output may end.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from ebmt_torch.models.lm.ngram import NgramModel
from ebmt_torch.neural.backbone.network import Rows
from ebmt_torch.neural.evidence.datastore import Datastore, DatastoreSubset, NearestStates
from ebmt_torch.neural.evidence.votes import ORDERS, NgramVotes
from ebmt_torch.ops.hashing import scramble
from ebmt_torch.ops.optimize import minimize
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.ops.tables import Resizable
from ebmt_torch.text.vocabulary import BOS, EOS

CHOICES = 24  # the subwords whose scores are corrected at each step
_OWN_CHOICES = 6  # of those, the ones that are always the network's own best
_HIDDEN = 24  # units; a dev set cannot fit more
_FEATURES = 4 * ORDERS + 25
_STEPS = 120  # of L-BFGS
_DECAY = 2.0  # the penalty on moving the weights
_LM_ORDER = 5  # of the model of the memory's subwords
_LOG_SCALE = 5.0  # divides log probabilities, to bring them near the size of other features
_LOG_FLOOR = -20.0  # below this, a subword is simply impossible
_TEMPERATURES = 0.01, 0.03, 0.1  # of the distances between states
_SHIFT = EOS + 1  # of a subword's id in the LM, whose first ids are its own


@dataclass(frozen=True)
class GuideContext:
    """What the guide knows about a batch."""

    evidence: NgramVotes
    match: Tensor  # [S]: of the nearest example
    length: Tensor  # [S]: that which is expected, in subwords
    inputs: Tensor  # [S, I]: the network's
    end: int
    recalled: DatastoreSubset | None = None


@dataclass(frozen=True)
class Shortlist:
    """The subwords that the guide corrects for each of R rows, and their features."""

    tokens: Tensor  # [R, CHOICES]
    log_probs: Tensor  # the network's
    features: Tensor  # [R, CHOICES, F]


def _recall_features(near: NearestStates, tokens: Tensor, log_probs: Tensor) -> Tensor:
    """[R, C, 13]: what the nearest states say of each choice."""
    is_own = (tokens[:, :, None] == near.subwords[:, None]).to(log_probs)  # [R, C, NEIGHBOURS]
    logits = torch.stack([-near.distances / x for x in _TEMPERATURES], 2)
    shares = is_own @ logits.softmax(1)
    own = log_probs.clamp(min=_LOG_FLOOR)[:, :, None]
    gains = (own.exp() + shares).log() - own  # of mixing the two evenly, as kNN-MT would
    nearness = (-2 * near.distances).exp()
    closest = (is_own * nearness[:, None]).amax(2)
    facts = closest, nearness[:, :1], nearness[:, -1:], shares[:, :, 1].amax(1, keepdim=True)
    table = torch.stack([x.expand_as(tokens) for x in facts], 2)
    return torch.cat([shares, shares.sqrt(), gains / _LOG_SCALE, table], 2)


def _shortlist(
    setting: GuideContext,
    sentence: Tensor,
    history: Tensor,
    lengths: Tensor,
    log_probs: Tensor,
    near: NearestStates,
) -> tuple[Tensor, Tensor, Tensor]:
    """The subwords [R, CHOICES] that the network, the votes or the datastore like best.

    Also their log probabilities, and their votes [R, CHOICES, 2 * ORDERS].
    """
    own = log_probs.topk(min(CHOICES, log_probs.shape[1])).indices
    listed = torch.cat([own, near.subwords, take(setting.evidence.tokens, sentence)], 1)
    ordered, order = listed.sort(stable=True)
    is_repeat = pad(ordered.diff() == 0, (1, 0))
    is_spare = (listed < 0) | torch.empty_like(is_repeat).scatter_(1, order, is_repeat)
    tokens = listed.clamp(min=0)
    votes = setting.evidence(sentence, history, lengths, tokens)
    scores = log_probs.gather(1, tokens)
    pruning_score = scores.clamp(min=_LOG_FLOOR) + 3 * votes.sum(2)
    recall = (near.distances[:, :1] - near.distances) / _TEMPERATURES[1]
    width = own.shape[1] + near.subwords.shape[1]  # a neighbour's subword is spare after this
    is_near = listed[:, :width, None] == near.subwords[:, None]
    recall = torch.where(is_near, recall[:, None], -torch.inf).amax(2)
    pruning_score[:, :width] = torch.maximum(pruning_score[:, :width], recall)
    pruning_score[:, :_OWN_CHOICES] = torch.inf
    best = pruning_score.masked_fill_(is_spare, -torch.inf).topk(own.shape[1]).indices
    tokens = tokens.gather(1, best)
    scores = scores.gather(1, best)
    votes = votes.gather(1, best[:, :, None].expand(-1, -1, votes.shape[2]))

    return tokens, scores, votes


class Guide(Resizable):
    """Gathers what the memory says about each next subword. Its `mixer` weighs that."""

    def __init__(self) -> None:
        super().__init__()
        self.lm = NgramModel()  # of the memory's targets, in subwords
        self.store = Datastore()
        self.mixer = Mixer()

    def fit_lm(self, outputs: Rows, size: int) -> None:
        texts = Ragged.from_lists([row[:-1] for row in outputs], self.lm.weight.device)
        self.lm.fit(texts.with_values(texts.values + _SHIFT), _LM_ORDER, size + _SHIFT)

    def _lm_scores(self, history: Tensor, lengths: Tensor, tokens: Tensor, end: int) -> Tensor:
        """[R, C, 2]: in context, and alone."""
        before = pad(history + _SHIFT, (_LM_ORDER - 1, 0), value=BOS)
        context = before.gather(1, lengths[:, None] + positions(_LM_ORDER - 1, lengths))
        words = (tokens + _SHIFT).masked_fill(tokens == end, EOS)
        return torch.stack([self.lm.next_scores(x, words) for x in (context, context[:, :0])], 2)

    def choices(
        self,
        setting: GuideContext,
        sentence: Tensor,
        history: Tensor,
        lengths: Tensor,
        log_probs: Tensor,
        states: Tensor,
        extent: Sequence[int] = (),
    ) -> Shortlist:
        """For rows with these log probabilities [R, V], after the first `lengths` of `history`."""
        recalled = setting.recalled
        near = recalled(sentence, states, extent) if recalled else NearestStates.none(log_probs)
        tokens, scores, votes = _shortlist(setting, sentence, history, lengths, log_probs, near)
        logs = torch.cat(
            [scores[:, :, None], self._lm_scores(history, lengths, tokens, setting.end)], 2
        )
        left = (1 - (lengths + 1) / take(setting.length, sentence)).clamp(-0.5, 1)[:, None]
        is_end = tokens == setting.end
        is_copy = (tokens[:, :, None] == take(setting.inputs, sentence)[:, None]).any(2)
        facts = take(setting.match, sentence)[:, None], is_end, is_end * left, is_copy, left
        sharp = logs[:, :, :2].exp()
        columns = [
            votes,
            logs.clamp(min=_LOG_FLOOR) / _LOG_SCALE,
            sharp,
            torch.cat([votes, sharp], 2).amax(1, keepdim=True).expand(-1, tokens.shape[1], -1),
            torch.stack([x.expand_as(tokens).to(votes) for x in facts], 2),
            _recall_features(near, tokens, scores),
        ]
        return Shortlist(tokens, scores, torch.cat(columns, 2))


class Mixer(nn.Module):
    """A network with one hidden layer, which turns a subword's features into a gain in log
    probability.

    Before it is fitted, a subword gains a little for each vote.
    """

    def __init__(self) -> None:
        super().__init__()
        self.direct = nn.Parameter(pad(torch.full((2 * ORDERS,), 0.4), (0, _FEATURES - 2 * ORDERS)))
        self.hidden = nn.Parameter(torch.zeros(_HIDDEN, _FEATURES))
        self.bias = nn.Parameter(torch.zeros(_HIDDEN))
        self.output = nn.Parameter(torch.zeros(_HIDDEN))

    def forward(self, log_probs: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """The change in the log probability of each choice [R, C], and of any other subword [R]."""
        gains = (
            features @ self.direct + linear(features, self.hidden, self.bias).tanh() @ self.output
        )
        rest = (1 - log_probs.exp().sum(1, keepdim=True)).clamp(min=1e-6).log()
        total = torch.cat([log_probs + gains, rest], 1).logsumexp(1)
        return gains - total[:, None], -total

    def fit(self, choices: Shortlist, right: Tensor) -> None:
        """`right` is the subword that each row's reference goes on with."""
        is_right = choices.tokens == right[:, None]
        prior = self.direct.detach().clone()
        spread = scramble(positions(self.hidden.numel(), right)) % 2001 / 1000 - 1  # in [-1, 1]
        self.hidden.data = 0.4 * spread.view_as(self.hidden).to(prior)

        def loss() -> Iterator[Tensor]:
            chosen, other = self(choices.log_probs, choices.features)
            gain = (chosen * is_right).sum() + (other * ~is_right.any(1)).sum()
            moved = self.direct - prior, self.hidden, self.bias, self.output
            size = sum(x.square().sum() for x in moved)
            yield (_DECAY * size - gain) / len(right)

        with torch.enable_grad():
            minimize(list(self.parameters()), loss, _STEPS)
