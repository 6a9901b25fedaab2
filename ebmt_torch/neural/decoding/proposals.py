"""The network's translations beside the other components', each with the features of both."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.roles import Lists, Proposals
from ebmt_torch.neural.decoding.contrast import verdicts
from ebmt_torch.neural.decoding.guide import Guide
from ebmt_torch.neural.decoding.network_batch import NetworkBatch
from ebmt_torch.neural.decoding.search import Hypotheses, SearchLimits, search
from ebmt_torch.ops.ragged import Ragged, take, where_true
from ebmt_torch.ops.segments import segment_log_softmax, top_per_segment
from ebmt_torch.ops.votes import ngram_votes

_WORST_LOSS = -6.0  # the `hybrid_loss` of a text that the hybrid did not find
_SHORTEST = 0.55  # as a share of the hybrid's best; a shorter text has lost something
_CONSENSUS_SHARPNESS = 0.4  # of the softmax that gives each candidate its vote
_ALONE = 50.0  # brings a mean log probability to the scale of the other scores
_USUAL_SHARE = 0.9  # of the length of the network's own best; `shortfall` starts below it
_FEW_REPEATS = 2  # repeated trigrams that any sentence may have
_REPEATED_SHARE = 0.15  # of a long sentence, which may well say a term twice
_BROKEN = "\ufffd"  # what is left of a character whose bytes a network began and did not end


@dataclass(frozen=True)
class Effort:
    """How widely the network searches. The last three hold where the memory is trusted."""

    beam: int
    plain_beam: int  # that of the network without its guide
    scored: int  # of the hybrid's translations, those that the network scores
    margin: float  # how far a row's guided score may fall behind the best

    @staticmethod
    def usual(beam: int) -> "Effort":
        # Half of all rows fall behind by this margin, and one winner in fifty.
        return Effort(beam, plain_beam=min(beam, 2), scored=6, margin=4.0)

    @staticmethod
    def thorough(beam: int) -> "Effort":
        """For a small network, whose steps cost little."""
        return Effort(beam, plain_beam=beam, scored=20, margin=12.0)


def _found(
    prepared: NetworkBatch, guide: Guide, trust: Tensor, effort: Effort
) -> tuple[Hypotheses, list[int]]:
    """Also how many of each list the search was given."""
    network = prepared.network
    setting = prepared.setting
    counts = [
        min(effort.scored if x else 1, len(y))
        for x, y in zip(trust.tolist(), prepared.outputs, strict=True)
    ]
    given = [
        row for rows, size in zip(prepared.outputs, counts, strict=True) for row in rows[:size]
    ]
    owner = torch.repeat_interleave(setting.inputs.new_tensor(counts))
    plain = torch.where(trust < 1, effort.beam, effort.plain_beam)
    widths = torch.stack([plain, effort.beam * (trust > 0)], 1)
    longest = (2 * setting.length.long() + 10).clamp(max=network.longest - len(network.start) - 1)
    texts = Ragged.from_lists(given, trust.device)
    stops = [
        sum(x in network.stops for x in rows[0]) if spelling.source.later_starts else 0
        for spelling, rows in zip(prepared.spellings, prepared.outputs, strict=True)
    ]
    margin = torch.where(trust < 1, torch.inf, effort.margin)
    bounds = SearchLimits(widths, longest, longest.new_tensor(stops), margin)
    return search(network, guide, setting, prepared.inputs, bounds, texts, owner), counts


def _repeats(ids: Sequence[int]) -> int:
    """How many subwords end a stretch of three that has come before."""
    triples = list(zip(ids, ids[1:], ids[2:], strict=False))
    return len(triples) - len(set(triples))


def loops(ids: Sequence[int], usual: Sequence[int]) -> bool:
    """Whether an output repeats itself far more than the hybrid's translation `usual` does."""
    return _repeats(ids) > 2 * _repeats(usual) + max(_FEW_REPEATS, _REPEATED_SHARE * len(usual))


def _texts(
    prepared: NetworkBatch, lists: Lists, found: Hypotheses, counts: Sequence[int]
) -> Iterator[tuple[int, str, float]]:
    """The number, text and loss against the others' best of each translation that is whole."""
    # A pair that the user has added is not to be improved upon.
    is_settled = [
        bool(options[0].features.get("added_sentences")) or row in prepared.added
        for row, options in enumerate(lists)
    ]
    given = [(row, x) for row, size in enumerate(counts) for x in lists[row][:size]]
    for number, (row, option) in zip(found.given.tolist(), given, strict=True):
        if option is lists[row][0] or (number >= 0 and not is_settled[row]):
            yield number, option.text, max(option.score - lists[row][0].score, _WORST_LOSS)
    taken = set(found.given.tolist())
    language = prepared.spellings[0].alphabet.language
    bests = (language.tokenize(options[0].text) for options in lists)
    needed = [
        min(len(x.source.later_starts), len(best.later_starts))
        for x, best in zip(prepared.spellings, bests, strict=True)
    ]
    for number, (row, ids) in enumerate(
        zip(found.sentence.tolist(), found.outputs.tolist(), strict=True)
    ):
        spelling = prepared.spellings[row]
        best = lists[row][0]
        if number in taken or is_settled[row]:
            continue
        written = spelling.alphabet.network.text(ids)
        others = " ".join(x.text for x in lists[row])
        if not spelling.is_whole(written, others) or loops(ids, prepared.outputs[row][0]):
            continue
        if _BROKEN in written and _BROKEN not in others:
            continue
        text = spelling.decoded(written)
        is_complete = not needed[row] or len(language.tokenize(text).later_starts) >= needed[row]
        if is_complete and len(text) >= _SHORTEST * len(best.text):
            known = (x.score - best.score for x in lists[row] if x.text == text)
            yield number, text, max(next(known, _WORST_LOSS), _WORST_LOSS)


def proposals(
    batch: Batch,
    lists: Lists,
    prepared: NetworkBatch,
    guide: Guide,
    trust: Tensor,
    effort: Effort,
    is_checked: bool,
) -> Proposals:
    """Run the network, drop its broken translations, and give the others their features."""
    found, counts = _found(prepared, guide, trust, effort)
    numbers, texts, losses = zip(*_texts(prepared, lists, found, counts), strict=True)
    at = found.sentence.new_tensor(numbers)
    loss = trust.new_tensor(losses)
    every = take(found.sentence, at), found.outputs[at], take(found.scores[:, 0], at)
    is_sure = torch.zeros_like(at, dtype=torch.bool)
    may_stay, is_sure = verdicts(prepared, *every) if is_checked else (~is_sure, is_sure)
    kept = where_true(may_stay)
    at = take(at, kept)
    loss = take(loss, kept)
    texts = tuple(texts[x] for x in kept.tolist())
    sentence = take(found.sentence, at)
    outputs = found.outputs[at]
    plain, guided = take(found.scores, at).T
    match = take(prepared.setting.match, sentence)

    others = Ragged.from_lists([row for rows in prepared.outputs for row in rows], batch.device)
    owner = torch.repeat_interleave(at.new_tensor(list(map(len, lists))))
    by_others = ngram_votes(outputs, sentence, others, owner, prepared.shares).mean(1)
    shares = segment_log_softmax(_CONSENSUS_SHARPNESS * guided, sentence, len(batch)).exp()
    # The guide dislikes words that the memory lacks, and would rather leave them out.
    mean = plain / outputs.lengths
    own_length = take(outputs.lengths, top_per_segment(mean, sentence, 1))
    shortfall = _USUAL_SHARE * take(own_length, sentence) - outputs.lengths
    features = {
        "network": plain,
        "network_by_match": plain * match,
        "guided": guided,
        "subwords": outputs.lengths,
        "shortfall": shortfall.clamp(min=0),
        "consensus": ngram_votes(outputs, sentence, outputs, sentence, shares).mean(1),
        "hybrid_loss": loss,
        "hybrid_loss_by_match": loss * match,
        "hybrid_ngrams": by_others,
        "hybrid_ngrams_by_match": by_others * match,
    }
    alone = {"network_alone": _ALONE * mean}
    return Proposals(
        sentence, list(texts), features, take(trust, sentence), alone, take(is_sure, kept)
    )
