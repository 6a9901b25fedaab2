"""A small network that corrects a translating network's scores for the next subword.

It draws on the *memory*, which is the stored sentence pairs. At each step, the `Guide` makes a
shortlist of next subwords, the *choices*, and gives each some features from three kinds of
evidence:

- *Votes*. After "a b", the choice "c" completes the n-grams "c", "b c" and "a b c". Each gets one
  kind of vote from our non-neural translations of the sentence that have it, and another from the
  translations of similar stored sentences (*examples*).
- A language model (LM) of the memory's targets.
- The *datastore* of kNN-MT (Khandelwal et al., 2021), which has the decoder's state before each
  subword of the memory. The states nearest to the present one suggest the subwords that followed.

The `Mixer` turns those features into a *gain* in log probability, and normalises again. If two
choices have 0.5 and 0.3, all other subwords 0.2, and the second choice gains log 2, then the three
become 0.5, 0.6 and 0.2, each divided by 1.3. The mixer is fitted by likelihood to the references of
the development set. So it learns when an output may end, and how far to trust each kind of evidence
at each *match*, which is the similarity of the input to its nearest example, from 0 to 1.

Shapes: S sentences, R rows (unfinished translations), C choices, V subwords in the vocabulary, K
nearest states and F features. `take(values, index)` is `values[index]`.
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
from ebmt_torch.ops.segments import top_columns
from ebmt_torch.ops.tables import Resizable
from ebmt_torch.text.vocabulary import BOS, EOS

CHOICES = 24  # the subwords whose scores are corrected at each step
_NETWORK_CHOICES = 6  # of those, the ones that are always the network's own best
_SHORTLIST_VOTE = 3  # nats; what a vote is worth when the shortlist is made
_VOTES = 2 * ORDERS  # two kinds of vote for the n-gram of each order
_FEATURES = 2 * _VOTES + 25  # `Guide.choices` lists them
_HIDDEN = 24  # units; a dev set cannot fit more
_UNFITTED_VOTE = 0.4  # nats; what a vote gains before the mixer is fitted
_HIDDEN_SPREAD = 0.4  # the hidden weights start between minus this and this
_STEPS = 120  # the iterations of L-BFGS that fit the mixer
_DECAY = 2.0  # the penalty on moving the weights
_LM_ORDER = 5  # of the model of the memory's subwords
_LOG_SCALE = 5.0  # divides log probabilities, to bring them near the size of other features
_LOG_FLOOR = -20.0  # below this, a subword is simply impossible
_TEMPERATURES = (0.01, 0.03, 0.1)  # of the softmax over the distances of the nearest states
_SHIFT = EOS + 1  # is added to a subword's id in the LM, whose first ids are special tokens


@dataclass(frozen=True)
class GuideContext:
    """What the guide knows about a batch of S sentences."""

    votes: NgramVotes
    match: Tensor  # [S]: the similarity of the input to its nearest example
    expected_length: Tensor  # [S]: of the translation, in subwords
    inputs: Tensor  # [S, I]: the network's input ids, padded
    end: int  # the id of the end token
    datastore: DatastoreSubset | None = None  # the stored states that each sentence searches


@dataclass(frozen=True)
class Shortlist:
    """The subwords that the guide corrects for each of R rows, and their features."""

    tokens: Tensor  # [R, C]
    log_probs: Tensor  # [R, C]: the network's
    features: Tensor  # [R, C, F]


def _is_repeat(tokens: Tensor) -> Tensor:
    """[R, N]: whether each of `tokens` [R, N] has come before in its row."""
    ordered, order = tokens.sort(stable=True)
    equals_previous = pad(ordered.diff() == 0, (1, 0))
    return torch.empty_like(equals_previous).scatter_(1, order, equals_previous)  # undoes the sort


def _datastore_scores(near: NearestStates, tokens: Tensor) -> Tensor:
    """[R, N]: scores each of `tokens` by the nearest state that it followed, or else as -inf.

    The nearest state of all gives 0, so these scores compare with log probabilities.
    """
    state_scores = (near.distances[:, :1] - near.distances) / _TEMPERATURES[1]  # [R, K]
    follows_state = tokens[:, :, None] == near.subwords[:, None]  # [R, N, K]
    return torch.where(follows_state, state_scores[:, None], -torch.inf).amax(2)


def _best_subwords(
    context: GuideContext,
    sentence: Tensor,
    history: Tensor,
    lengths: Tensor,
    log_probs: Tensor,
    near: NearestStates,
) -> tuple[Tensor, Tensor, Tensor]:
    """Gives the subwords [R, C] that the network, the votes or the datastore like best.

    It also gives their log probabilities [R, C] and their votes [R, C, _VOTES].
    """
    # Pool the suggestions of all three. The last two are padded with -1.
    choice_count = min(CHOICES, log_probs.shape[1])
    network_best = top_columns(log_probs, choice_count)
    voted_for = take(context.votes.tokens, sentence)
    pool = torch.cat([network_best, near.subwords, voted_for], 1)  # [R, N]
    is_spare = (pool < 0) | _is_repeat(pool)
    tokens = pool.clamp(min=0)
    votes = context.votes(sentence, history, lengths, tokens)
    scores = log_probs.gather(1, tokens)

    merit = scores.clamp(min=_LOG_FLOOR) + _SHORTLIST_VOTE * votes.sum(2)
    # Only the network's and the datastore's columns need a datastore score. If the voters suggest
    # one of the datastore's subwords too, that copy is a repeat, and is dropped.
    width = choice_count + near.subwords.shape[1]
    merit[:, :width] = torch.maximum(merit[:, :width], _datastore_scores(near, pool[:, :width]))
    merit[:, :_NETWORK_CHOICES] = torch.inf
    merit.masked_fill_(is_spare, -torch.inf)

    best = merit.topk(choice_count).indices
    tokens = tokens.gather(1, best)
    scores = scores.gather(1, best)
    votes = votes.gather(1, best[:, :, None].expand(-1, -1, votes.shape[2]))
    return tokens, scores, votes


def _sentence_features(
    context: GuideContext, sentence: Tensor, lengths: Tensor, tokens: Tensor
) -> list[Tensor]:
    """Gives five features, each [R, C] or [R, 1], from the input and the length so far."""
    match = take(context.match, sentence)[:, None]
    share_written = (lengths + 1) / take(context.expected_length, sentence)
    share_left = (1 - share_written).clamp(-0.5, 1)[:, None]
    is_end = tokens == context.end
    ends_early = is_end * share_left
    inputs = take(context.inputs, sentence)  # [R, I]
    is_in_input = (tokens[:, :, None] == inputs[:, None]).any(2)
    return [match, is_end, ends_early, is_in_input, share_left]


def _datastore_features(near: NearestStates, tokens: Tensor, log_probs: Tensor) -> Tensor:
    """[R, C, 13]: what the nearest states say of each choice, whose `log_probs` are [R, C]."""
    follows_state = (tokens[:, :, None] == near.subwords[:, None]).to(log_probs)  # [R, C, K]

    # The probability that kNN-MT gives each choice, at each of the three temperatures.
    logits = torch.stack([-near.distances / temperature for temperature in _TEMPERATURES], 2)
    knn_probs = follows_state @ logits.softmax(1)  # [R, C, 3]
    # What the choice would gain if that and the network's probability were mixed evenly.
    floored = log_probs.clamp(min=_LOG_FLOOR)[:, :, None]
    gains = (floored.exp() + knn_probs).log() - floored  # [R, C, 3]

    nearness = (-2 * near.distances).exp()  # [R, K], falling
    summaries = [
        (follows_state * nearness[:, None]).amax(2),  # the nearest state that the choice followed
        nearness[:, :1],  # the nearest state of all
        nearness[:, -1:],  # the farthest
        knn_probs[:, :, 1].amax(1, keepdim=True),  # how sure the datastore is of any choice
    ]
    summary_table = torch.stack([summary.expand_as(tokens) for summary in summaries], 2)
    return torch.cat([knn_probs, knn_probs.sqrt(), gains / _LOG_SCALE, summary_table], 2)


class Guide(Resizable):
    """Gathers what the memory says about each next subword. Its `mixer` weighs that."""

    def __init__(self) -> None:
        super().__init__()
        self.lm = NgramModel()  # of the memory's targets, in subwords
        self.store = Datastore()
        self.mixer = Mixer()

    def fit_lm(self, outputs: Rows, size: int) -> None:
        """Fits the language model to the memory's targets, in a vocabulary of this `size`."""
        without_ends = [output[:-1] for output in outputs]  # the LM adds an end token of its own
        texts = Ragged.from_lists(without_ends, self.lm.weight.device)
        self.lm.fit(texts.with_values(texts.values + _SHIFT), _LM_ORDER, size + _SHIFT)

    def _lm_scores(self, history: Tensor, lengths: Tensor, tokens: Tensor, end: int) -> Tensor:
        """[R, C, 2]: the LM's log probability of each choice after its history, and alone."""
        padded_history = pad(history + _SHIFT, (_LM_ORDER - 1, 0), value=BOS)
        last_columns = lengths[:, None] + positions(_LM_ORDER - 1, lengths)
        last_subwords = padded_history.gather(1, last_columns)  # [R, _LM_ORDER - 1]
        next_subwords = (tokens + _SHIFT).masked_fill(tokens == end, EOS)
        after_history = self.lm.next_scores(last_subwords, next_subwords)
        alone = self.lm.next_scores(last_subwords[:, :0], next_subwords)
        return torch.stack([after_history, alone], 2)

    def choices(
        self,
        context: GuideContext,
        sentence: Tensor,
        history: Tensor,
        lengths: Tensor,
        log_probs: Tensor,
        states: Tensor,
        extent: Sequence[int] = (),
    ) -> Shortlist:
        """Gives the shortlist of next subwords for each of R rows.

        A row translates a `sentence` [R], and has written the first `lengths` [R] subwords of
        `history` [R, T]. `log_probs` [R, V] and `states` [R, H] are the network's at that point.
        `extent` has the first and the last sentence with rows, and the most rows that one has. If
        it is given, the datastore need not wait for the device to count them.
        """
        if context.datastore is None:
            near = NearestStates.none(log_probs)
        else:
            near = context.datastore(sentence, states, extent)
        tokens, scores, votes = _best_subwords(context, sentence, history, lengths, log_probs, near)

        lm_scores = self._lm_scores(history, lengths, tokens, context.end)
        model_scores = torch.cat([scores[:, :, None], lm_scores], 2)  # [R, C, 3]
        model_probs = model_scores[:, :, :2].exp()  # the network's, and the LM's after the history
        # Each choice is also told the most that any choice of its row has.
        row_maxima = torch.cat([votes, model_probs], 2).amax(1, keepdim=True)
        by_sentence = _sentence_features(context, sentence, lengths, tokens)
        features = [
            votes,  # _VOTES features
            model_scores.clamp(min=_LOG_FLOOR) / _LOG_SCALE,  # 3
            model_probs,  # 2
            row_maxima.expand(-1, tokens.shape[1], -1),  # _VOTES + 2
            torch.stack([feature.expand_as(tokens).to(votes) for feature in by_sentence], 2),  # 5
            _datastore_features(near, tokens, scores),  # 13
        ]
        return Shortlist(tokens, scores, torch.cat(features, 2))


class Mixer(nn.Module):
    """Turns a subword's features into a gain in log probability.

    The gain is a weighted sum of the features, plus the output of one hidden layer. Before the
    mixer is fitted, a subword just gains a little for each vote.
    """

    def __init__(self) -> None:
        super().__init__()
        vote_weights = torch.full((_VOTES,), _UNFITTED_VOTE)  # the votes are the first features
        self.direct = nn.Parameter(pad(vote_weights, (0, _FEATURES - _VOTES)))
        self.hidden = nn.Parameter(torch.zeros(_HIDDEN, _FEATURES))
        self.bias = nn.Parameter(torch.zeros(_HIDDEN))
        self.output = nn.Parameter(torch.zeros(_HIDDEN))

    def forward(self, log_probs: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """The change in the log probability of each choice [R, C], and of any other subword [R].

        The probabilities of all subwords still sum to 1, so the others lose what the choices gain.
        """
        gains = features @ self.direct
        gains = gains + linear(features, self.hidden, self.bias).tanh() @ self.output
        unlisted_prob = 1 - log_probs.exp().sum(1, keepdim=True)  # of all other subwords together
        unlisted_log_prob = unlisted_prob.clamp(min=1e-6).log()
        log_total = torch.cat([log_probs + gains, unlisted_log_prob], 1).logsumexp(1)
        return gains - log_total[:, None], -log_total

    def fit(self, choices: Shortlist, next_subwords: Tensor) -> None:
        """Maximises the likelihood of `next_subwords` [R], with which the references go on."""
        is_right = choices.tokens == next_subwords[:, None]  # [R, C]
        first_direct = self.direct.detach().clone()
        # Hidden units must start unlike each other. Hashes do that without a random generator.
        hashes = scramble(positions(self.hidden.numel(), next_subwords))
        noise = hashes % 2001 / 1000 - 1  # in [-1, 1]
        self.hidden.data = _HIDDEN_SPREAD * noise.view_as(self.hidden).to(first_direct)

        def loss() -> Iterator[Tensor]:
            """Yields the loss in one part; `minimize` takes a sum of parts."""
            choice_changes, other_changes = self(choices.log_probs, choices.features)
            gain_if_listed = (choice_changes * is_right).sum()
            gain_if_unlisted = (other_changes * ~is_right.any(1)).sum()
            gain = gain_if_listed + gain_if_unlisted
            penalised = [self.direct - first_direct, self.hidden, self.bias, self.output]
            squared_norm = sum(weights.square().sum() for weights in penalised)
            yield (_DECAY * squared_norm - gain) / len(next_subwords)

        with torch.enable_grad():
            minimize(list(self.parameters()), loss, _STEPS)
