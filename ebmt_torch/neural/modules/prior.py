"""Another system's n-best list, the drafts, as a prior on each step of a network.

It follows the n-gram posteriors of Stahlberg et al. (2017), but is trained with the network. So
the network starts out as good as the drafts, and has only to learn where they go wrong.

At each step, the drafts *vote* for their subwords in seven ways, which `draft_votes` lists. Take
the draft "a b a", when the network has written "a". The first "a" is used up. "b" is the first
subword that is still unwritten, and it follows what was just written, so it gets every kind of
vote. The second "a" gets only the vote for being unwritten.

`DraftPrior` weighs the votes into `Gains`, which are added to the logits of those subwords.
`pooled` adds up the votes of equal subwords.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, pad

from ebmt_torch.neural.modules.gains import Gains, pooled

NO_SUBWORD = -1  # pads the drafts
_START = -2  # stands before a draft, and before what the network has written
_CONTEXT = 3  # the most subwords before a place that are compared
_UNLIKELY = 0.02  # a vote below this gains next to nothing
_OPEN_VOTES = _CONTEXT + 2  # the first kinds of vote, which only open places cast
_VOTES = _OPEN_VOTES + 2  # the kinds of vote that `draft_votes` counts
_FIRST_WEIGHTS = (0.4, 0.2, 0.2, 0.2, 0.2, 0.2, 0.3)  # of those; so the best draft wins at first
_BLIND_SHARE = 0.5  # this share of training pairs sees no drafts, to teach translating alone
_RATE = 0.1  # damps the decoder state's effect on the weights, which would swing at each step


def draft_votes(drafts: Tensor, shares: Tensor, history: Tensor) -> tuple[Tensor, Tensor]:
    """What N drafts of L subwords say about each of T steps.

    `drafts` is [B, N, L] and their posteriors `shares` are [B, N]. `history` [B, T] is the
    decoder's input, which opens with its start token. The result is the subwords [B, N * L] and
    their votes [B, T, N * L, kinds]. Only the first copy of a subword has votes.

    A place of a draft is *open* until its subword has been written as often as the draft has it up
    to there. A place gives its draft's share to each of these kinds of vote that applies:

    - 0: it is open.
    - 1, 2, 3: it is open, and the 1, 2 or 3 subwords before it were just written.
    - 4: it is the first open place of its draft.
    - 5, 6: open or not, the 1 or 2 subwords before it were just written.
    """
    history = pad(history[:, 1:], (1, 0), value=_START)
    is_real = drafts != NO_SUBWORD
    ids = drafts.flatten(1)
    earlier_uses = (drafts[..., None] == drafts[:, :, None]).tril(-1).sum(3)  # [B, N, L]
    times_written = (history[:, :, None, None] == drafts[:, None]).cumsum(1)  # [B, T, N, L]
    is_open = (times_written <= earlier_uses[:, None]) & is_real[:, None]

    # follows[n] is true where the n subwords before a place were just written.
    follows = [is_real[:, None]]
    for back in range(_CONTEXT):
        in_draft = pad(drafts, (back + 1, 0), value=_START)[:, None, :, : drafts.shape[2]]
        in_history = pad(history, (back, 0), value=_START)[:, : history.shape[1], None, None]
        follows.append(follows[-1] & (in_draft == in_history))
    is_first_open = is_open & (is_open.cumsum(3) == 1)

    open_kinds = (is_open & matches for matches in follows)
    kinds = torch.stack([*open_kinds, is_first_open, follows[1], follows[2]], 4)
    votes = (kinds * shares[:, None, :, None, None]).flatten(2, 3)
    return ids.clamp(min=0), pooled(ids, votes).clamp(max=1)


class DraftPrior(nn.Module):
    """A log-linear model of the drafts' votes, whose weights follow the decoder's state."""

    def __init__(self, decoder_width: int) -> None:
        super().__init__()
        # Each kind of vote gives two features, and the weights of the second ones start at 0.
        self.weights = nn.Parameter(pad(torch.tensor(_FIRST_WEIGHTS), (0, _VOTES)))
        self.by_state = nn.Parameter(torch.zeros(decoder_width, 2 * _VOTES))
        # A vote counts for more or less when others are cast, as when the network follows a draft.
        self.by_votes = nn.Parameter(torch.zeros(_VOTES, 2 * _VOTES))

    def forward(
        self, states: Tensor, drafts: Tensor, shares: Tensor, history: Tensor, consensus: float = 0
    ) -> Gains:
        """`states` [B, T, H] are of the last T steps. The others are as in `draft_votes`.

        Training by likelihood gives the drafts modest weights, as they often differ from the
        reference. But a search must choose, and where the drafts agree they are its safest choice.
        So it may add `consensus` for each vote, which comes close to minimum Bayes risk decoding.
        """
        if self.training:
            sees_drafts = torch.rand_like(shares[:, :1]) >= _BLIND_SHARE
            shares = shares * sees_drafts
        ids, votes = draft_votes(drafts, shares, history)
        votes = votes[:, -states.shape[1] :].to(self.weights)
        weights = self.weights + votes.amax(2) @ self.by_votes  # [B, T, 2 * kinds]
        weights = weights + _RATE * layer_norm(states, states.shape[-1:]).to(votes) @ self.by_state
        # Both are 0 for no vote. The first tells few votes from none, and the second most from all.
        features = torch.cat([(votes / _UNLIKELY).log1p(), (2 * votes).square()], 3)
        learned = (features * weights[:, :, None]).sum(3)
        open_votes = votes[..., :_OPEN_VOTES].sum(3)
        return Gains(ids, learned + consensus * open_votes)
