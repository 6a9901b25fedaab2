"""What other translations of a sentence say about the subword that a network should write next.

These translations are the *voters*. Some are the candidates of the *hybrid*, our non-neural system,
and the others are stored translations of similar sentences (*examples*). If the network has written
"a b", then a next subword "c" would complete the n-grams "c", "b c" and "a b c". Each of those gets
two kinds of vote:

- Its *posterior*: the summed weight of the hybrid's candidates that have it (after Stahlberg et
  al., 2017).
- Its worth as a *piece*: the weight of the best example whose translation has it (after Zhang et
  al., 2018). A piece has no *stale* subword, one that translates a word which the input lacks.

An n-gram is looked up by a hash of its sentence, its subwords, and how often the same text has had
it before. So a second use only gets the votes of those that also have it twice, and a network gains
nothing by repeating itself. Our own search and `ExampleLogitsProcessor` both count their votes
here.

A `Ragged` holds the voters' subwords end to end in `values`, and `owner` is the voter of each.
`extend_hash` adds one symbol to a hash, and `take(values, index)` is `values[index]`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.hashing import extend_hash, pack, scramble, unpack
from ebmt_torch.ops.ragged import Ragged, length_mask, positions, take
from ebmt_torch.ops.segments import segment_max, segment_sum
from ebmt_torch.ops.tables import find_sorted

ORDERS = 4  # the longest n-gram, in subwords
START = -1  # stands before an output


@dataclass(frozen=True)
class Voters:
    """The N texts that vote: the hybrid's candidates, and the translations of near examples."""

    texts: Ragged  # N rows of subwords, each with the end token
    sentence: Tensor  # [N]: the sentence of the batch that each one translates
    weights: Tensor  # [N, 2]: as a candidate, and as an example
    is_fresh: Tensor  # for each of `texts.values`: whether it is not stale


def _context_keys(sentence: Tensor, texts: Tensor) -> Tensor:
    """[R, T + 1, ORDERS]: hashes of the 0, 1, 2 and 3 subwords before each place of texts [R, T].

    The last place is the one after the text. Each hash starts from the row's `sentence` [R].
    """
    places = texts.shape[1] + 1
    padded = pad(texts, (ORDERS - 1, 0), value=START)
    keys = [scramble(sentence)[:, None].expand(-1, places)]
    for distance in range(1, ORDERS):
        first = ORDERS - 1 - distance
        earlier_subword = padded[:, first : first + places]  # `distance` before each place
        keys.append(extend_hash(keys[-1], earlier_subword))
    return torch.stack(keys, 2)


def _earlier_uses(ngrams: Tensor) -> Tensor:
    """[N, T, ORDERS]: for the n-gram that ends at each place, how often its text had it before."""
    # A stable sort along each text brings equal n-grams together, the earliest first.
    ordered, order = ngrams.transpose(1, 2).contiguous().sort(stable=True)
    first_equal = torch.searchsorted(ordered, ordered)
    uses = positions(ngrams.shape[1], ngrams) - first_equal
    unsorted = torch.empty_like(uses).scatter_(2, order, uses)
    return unsorted.transpose(1, 2)


def _is_piece(voters: Voters) -> Tensor:
    """[N, T, ORDERS]: whether the n-gram that ends at each place has no stale subword."""
    is_stale = voters.texts.with_values(~voters.is_fresh).padded().long()
    stale_so_far = pad(is_stale, (ORDERS, 0)).cumsum(1)
    up_to_end = stale_so_far[:, ORDERS:]
    by_order = []
    for order in range(1, ORDERS + 1):
        before_start = stale_so_far[:, ORDERS - order : -order]
        by_order.append(up_to_end == before_start)
    return torch.stack(by_order, 2)


def _count_uses(written: Tensor, asked: Tensor) -> Tensor:
    """[R, ORDERS, C]: how often each n-gram that is `asked` for is in `written` [R, ORDERS, T]."""
    # A last key above all others gives every binary search a place to end.
    last_key = written.new_full((*written.shape[:2], 1), torch.iinfo(torch.long).max)
    ordered = torch.cat([written, last_key], 2).sort(2).values.contiguous()
    ends = torch.searchsorted(ordered, ordered, right=True)  # of each run of equal n-grams
    start = torch.searchsorted(ordered, asked.contiguous())
    return (ends.gather(2, start) - start) * (ordered.gather(2, start) == asked)


class NgramVotes:
    """A table of the voters' n-grams, in which the votes for each next subword are looked up.

    `tokens` [sentences, most] lists the subwords that each sentence's voters have, padded with -1.
    No other subword gets a vote.

    Here two candidates, "5 6" and "5 7", vote on what follows 5. These are the posteriors of the
    bigrams "5 6", "5 7" and "5 8":

    >>> texts = Ragged.from_lists([[5, 6], [5, 7]])
    >>> weights = torch.tensor([[0.75, 0.0], [0.25, 0.0]])
    >>> voters = Voters(texts, torch.tensor([0, 0]), weights, torch.ones(4, dtype=torch.bool))
    >>> table = NgramVotes(voters, sentences=1)
    >>> history = torch.tensor([[5]])
    >>> votes = table(torch.tensor([0]), history, torch.tensor([1]), torch.tensor([[6, 7, 8]]))
    >>> votes[0, :, 2].tolist()
    [0.75, 0.25, 0.0]
    """

    def __init__(self, voters: Voters, sentences: int) -> None:
        texts = voters.texts
        ids = texts.padded(START)  # [N, T]
        inside = length_mask(texts.lengths, texts.width)

        # An entry for the n-gram of each order that ends at each subword of each voter.
        contexts = _context_keys(voters.sentence, ids)[:, :-1]
        ngrams = extend_hash(contexts, ids[:, :, None])  # [N, T, ORDERS]
        entry_keys = extend_hash(ngrams, _earlier_uses(ngrams))[inside].flatten()
        is_piece = _is_piece(voters)[inside].flatten()
        weights = take(voters.weights, texts.owner).repeat_interleave(ORDERS, 0)  # [entries, 2]

        # Entries with the same key share a row of the table.
        self._keys, row = entry_keys.unique(return_inverse=True)
        posteriors = segment_sum(weights[:, 0], row, len(self._keys))
        pieces = segment_max(weights[:, 1] * is_piece, row, len(self._keys))
        votes = torch.stack([posteriors, pieces], 1)
        self._votes = pad(votes, (0, 0, 1, 0))  # a first row of zeros, for an unknown n-gram

        distinct_pairs = pack(take(voters.sentence, texts.owner), texts.values).unique()
        sentence, token = unpack(distinct_pairs)
        self.tokens = Ragged.from_owners(token, sentence, sentences).padded(START)

    def __call__(
        self, sentence: Tensor, history: Tensor, lengths: Tensor, tokens: Tensor
    ) -> Tensor:
        """[R, C, 2 * ORDERS]: the votes for each of C `tokens` [R, C] as a row's next subword.

        Each row translates a `sentence` [R], and has written the first `lengths` [R] subwords of
        `history` [R, T]. The last axis has the posterior and the piece of order 1, then of 2, ...
        """
        contexts = _context_keys(sentence, history)
        next_context = contexts[positions(len(lengths), lengths), lengths]  # [R, ORDERS]
        next_ngrams = extend_hash(next_context[:, None], tokens[:, :, None])  # [R, C, ORDERS]

        # How often has the row written each of those already?
        written = extend_hash(contexts[:, :-1], history[:, :, None])  # [R, T, ORDERS]
        is_padding = ~length_mask(lengths, history.shape[1])
        written = written.masked_fill(is_padding[:, :, None], 0)
        uses = _count_uses(written.mT, next_ngrams.mT)

        keys = extend_hash(next_ngrams, uses.mT)
        rows = find_sorted(self._keys, keys.flatten()) + 1  # an unknown key is -1, and so row 0
        return take(self._votes, rows).view(*tokens.shape, -1)
