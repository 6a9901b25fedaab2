"""The candidates of the final pass, in which a network's translations compete with the hybrid's.

The *hybrid* is our non-neural system, and `lists` are its n-best lists. `proposals` has three
steps:

- One search finds the network's translations, and has it score the hybrid's best ones. It runs two
  beams. The *plain* one ranks by the network alone. The *guided* one ranks by scores that a `Guide`
  has corrected from the *memory*, which is the stored sentence pairs.
- The network's broken translations are dropped, such as those that loop or lose a number.
- The rest get features from both sides, by whose weighted sum the caller ranks them. For instance,
  if the hybrid's best scores -2 and its second -3.5, their `hybrid_loss` is 0 and -1.5. A text that
  only the network found has -6.

A sentence's *trust*, from 0 to 1, says how much the memory counts against the network. Its *match*
is its similarity to the nearest stored source. Its *spelling* is its text as the network reads it,
with names such as X1 for its *literals* (URLs, placeholders and the like). `prepared` has the
spellings, and the hybrid's translations in subwords as `outputs`.

There are S sentences and C candidates, and `sentence` [C] says which one each translates. A
`Ragged` holds rows of subwords without padding, and `take(values, index)` is `values[index]`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.roles import Lists, Proposals
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.neural.decoding.contrast import verdicts
from ebmt_torch.neural.decoding.guide import Guide
from ebmt_torch.neural.decoding.network_batch import NetworkBatch
from ebmt_torch.neural.decoding.search import Hypotheses, SearchLimits, search
from ebmt_torch.ops.ragged import Ragged, take, where_true
from ebmt_torch.ops.segments import segment_log_softmax, top_per_segment
from ebmt_torch.ops.votes import ngram_votes

_WORST_LOSS = -6.0  # the `hybrid_loss` of a text that the hybrid did not find
_CAPITALISE_NOUNS = ("de", "lb")  # in these languages, a capital does not mark a name
_SHORTEST = 0.55  # a text under this share of the length of the hybrid's best has lost something
_CONSENSUS_SHARPNESS = 0.4  # of the softmax that gives each candidate its vote
_ALONE = 50.0  # brings a mean log probability to the scale of the other scores
_USUAL_SHARE = 0.9  # of the length of the network's own best; `shortfall` starts below it
_FEW_REPEATS = 2  # repeated trigrams that any sentence may have
_REPEATED_SHARE = 0.15  # or this share of its length, as a long one may well say a term twice
_BROKEN = "\ufffd"  # what is left of a character whose bytes a network began and did not end


@dataclass(frozen=True)
class Effort:
    """How widely the network searches for a sentence with full trust.

    With less trust, the plain beam is `beam` wide and there is no margin. With none, there is also
    no guided beam, and only the hybrid's best translation is scored.
    """

    beam: int  # the width of the guided beam
    plain_beam: int  # that of the network without its guide
    scored: int  # how many of the hybrid's translations the network scores
    margin: float  # how far an unfinished translation's guided score may fall behind the best
    keeps_names: bool  # whether a text is dropped if it lacks a name that the hybrid copied

    @staticmethod
    def pretrained(beam: int) -> "Effort":
        """The effort for a pretrained network."""
        # This margin prunes half of the unfinished translations, and one winner in fifty.
        return Effort(beam, plain_beam=min(beam, 2), scored=6, margin=4.0, keeps_names=False)

    @staticmethod
    def from_scratch(beam: int) -> "Effort":
        """The effort for a small new network, whose steps cost little."""
        # For a name that it has never seen, such a network would write one that it has.
        return Effort(beam, plain_beam=beam, scored=20, margin=12.0, keeps_names=True)


class _Candidate(NamedTuple):
    """A finished translation of the search that is not broken."""

    number: int  # among the search's hypotheses
    text: str
    hybrid_loss: float  # its score in the hybrid's list, less the best there


def _scored_counts(prepared: NetworkBatch, trust: Tensor, effort: Effort) -> list[int]:
    """Says how many of each of the hybrid's lists the network is to score."""
    counts = []
    for sentence_trust, outputs in zip(trust.tolist(), prepared.outputs, strict=True):
        most = effort.scored if sentence_trust else 1
        counts.append(min(most, len(outputs)))
    return counts


def _search_limits(prepared: NetworkBatch, trust: Tensor, effort: Effort) -> SearchLimits:
    """Sets the limits of each sentence. The less it is trusted, the more the network leads."""
    network = prepared.network
    plain_width = torch.where(trust < 1, effort.beam, effort.plain_beam)
    guided_width = effort.beam * (trust > 0)  # with no trust, there is no guided beam
    widths = torch.stack([plain_width, guided_width], 1)
    margin = torch.where(trust < 1, torch.inf, effort.margin)

    room = network.longest - len(network.start) - 1
    longest = (2 * prepared.context.expected_length.long() + 10).clamp(max=room)

    # An input of several sentences needs as many sentence ends as the hybrid's best has.
    stop_counts = []
    for spelling, outputs in zip(prepared.spellings, prepared.outputs, strict=True):
        if spelling.source.later_starts:
            stop_counts.append(sum(subword in network.stops for subword in outputs[0]))
        else:
            stop_counts.append(0)
    return SearchLimits(widths, longest, longest.new_tensor(stop_counts), margin)


def _search(
    prepared: NetworkBatch, guide: Guide, limits: SearchLimits, scored_counts: Sequence[int]
) -> Hypotheses:
    """Runs the network, which also scores the first `scored_counts` of the hybrid's lists."""
    context = prepared.context
    given_outputs: list[Sequence[int]] = []
    for outputs, count in zip(prepared.outputs, scored_counts, strict=True):
        given_outputs.extend(outputs[:count])
    given = Ragged.from_lists(given_outputs, limits.widths.device)
    given_sentence = torch.repeat_interleave(context.inputs.new_tensor(scored_counts))
    return search(prepared.network, guide, context, prepared.inputs, limits, given, given_sentence)


def _repeats(ids: Sequence[int]) -> int:
    """Counts the trigrams that have come before.

    >>> _repeats([1, 2, 3, 1, 2, 3, 1])
    2
    """
    trigrams = list(zip(ids, ids[1:], ids[2:], strict=False))
    return len(trigrams) - len(set(trigrams))


def loops(ids: Sequence[int], usual: Sequence[int]) -> bool:
    """Says whether an output repeats itself far more than the hybrid's translation `usual` does.

    >>> loops([1, 2, 1, 2, 1, 2, 1, 2], usual=[1, 2, 3])
    True
    """
    allowance = max(_FEW_REPEATS, _REPEATED_SHARE * len(usual))
    return _repeats(ids) > 2 * _repeats(usual) + allowance


def _loss_of(translation: Translation, best: Translation) -> float:
    return max(translation.score - best.score, _WORST_LOSS)


def _hybrid_loss(text: str, translations: Sequence[Translation]) -> float:
    """Gives the `hybrid_loss` of a text that may or may not be in the hybrid's list."""
    for translation in translations:
        if translation.text == text:
            return _loss_of(translation, translations[0])
    return _WORST_LOSS


def _settled_sentences(prepared: NetworkBatch, lists: Lists) -> set[int]:
    """Gives the sentences that are translated by a pair which the user added after training.

    The user's translation is not to be improved on, so only the hybrid's best is kept for these.
    """
    settled = set(prepared.added)
    for sentence, translations in enumerate(lists):
        if translations[0].features.get("added_sentences"):
            settled.add(sentence)
    return settled


def _hybrid_candidates(
    lists: Lists, scored_counts: Sequence[int], given_numbers: Sequence[int], settled: set[int]
) -> Iterator[_Candidate]:
    """Yields the hybrid's best of each sentence, and those others that the search did not give up.

    `given_numbers` says which hypothesis each scored translation became, with -1 for none.
    """
    scored = []
    for sentence, count in enumerate(scored_counts):
        scored += [(sentence, translation) for translation in lists[sentence][:count]]
    for number, (sentence, translation) in zip(given_numbers, scored, strict=True):
        best = lists[sentence][0]
        may_compete = number >= 0 and sentence not in settled
        if translation is best or may_compete:
            yield _Candidate(number, translation.text, _loss_of(translation, best))


def _needed_breaks(prepared: NetworkBatch, lists: Lists) -> list[int]:
    """For each input: the breaks between sentences that both it and the hybrid's best have."""
    counts = []
    for spelling, translations in zip(prepared.spellings, lists, strict=True):
        best = spelling.alphabet.language.tokenize(translations[0].text)
        counts.append(min(len(spelling.source.later_starts), len(best.later_starts)))
    return counts


def _copied_names(prepared: NetworkBatch, lists: Lists) -> list[list[str]]:
    """For each input: the names that the corpus lacks, and that the hybrid's best has copied."""
    names: list[list[str]] = []
    for spelling, translations in zip(prepared.spellings, lists, strict=True):
        language = spelling.alphabet.source_language
        names.append([])
        if language.config.code in _CAPITALISE_NOUNS:
            continue
        for word, surface in zip(spelling.source.words, spelling.source.surfaces, strict=True):
            is_unknown = word not in language.vocabulary.ids
            if is_unknown and surface[:1].isupper() and surface in translations[0].text:
                names[-1].append(surface)
    return names


def _network_candidates(
    prepared: NetworkBatch, lists: Lists, hypotheses: Hypotheses, given: set[int], settled: set[int]
) -> Iterator[_Candidate]:
    """Yields the hypotheses that were not `given` to the search, unless they are broken."""
    needed_breaks = _needed_breaks(prepared, lists)
    sentences = hypotheses.sentence.tolist()
    for number, ids in enumerate(hypotheses.outputs.tolist()):
        sentence = sentences[number]
        if number in given or sentence in settled:
            continue
        spelling = prepared.spellings[sentence]
        translations = lists[sentence]

        written = prepared.network.text(ids)  # still with names such as X1 for the literals
        hybrid_texts = " ".join(translation.text for translation in translations)
        if not spelling.is_whole(written, hybrid_texts):  # a literal or a number is wrong
            continue
        if loops(ids, usual=prepared.outputs[sentence][0]):
            continue
        if _BROKEN in written and _BROKEN not in hybrid_texts:
            continue

        text = spelling.decoded(written)
        if needed_breaks[sentence]:
            breaks = spelling.alphabet.language.tokenize(text).later_starts
            if len(breaks) < needed_breaks[sentence]:  # it has dropped a sentence
                continue
        if len(text) >= _SHORTEST * len(translations[0].text):
            yield _Candidate(number, text, _hybrid_loss(text, translations))


def _hybrid_ngrams(prepared: NetworkBatch, outputs: Ragged, sentence: Tensor) -> Tensor:
    """[C]: the votes of the hybrid's translations for the n-grams of each candidate."""
    hybrid_outputs = [output for hybrid_list in prepared.outputs for output in hybrid_list]
    voters = Ragged.from_lists(hybrid_outputs, sentence.device)
    list_sizes = sentence.new_tensor([len(hybrid_list) for hybrid_list in prepared.outputs])
    voter_sentence = torch.repeat_interleave(list_sizes)
    return ngram_votes(outputs, sentence, voters, voter_sentence, prepared.posteriors).mean(1)


def _consensus(outputs: Ragged, sentence: Tensor, guided: Tensor, sentence_count: int) -> Tensor:
    """[C]: the votes of a sentence's candidates for the n-grams of each of them."""
    posteriors = segment_log_softmax(_CONSENSUS_SHARPNESS * guided, sentence, sentence_count).exp()
    return ngram_votes(outputs, sentence, outputs, sentence, posteriors).mean(1)


def _shortfall(lengths: Tensor, sentence: Tensor, mean_log_prob: Tensor) -> Tensor:
    """[C]: how many subwords each candidate lacks, compared with the network's own best.

    The guide dislikes words that the memory lacks, and would rather leave them out.
    """
    network_best = top_per_segment(mean_log_prob, sentence, 1)  # [S]
    best_lengths = take(lengths, network_best)
    usual_lengths = _USUAL_SHARE * take(best_lengths, sentence)
    return (usual_lengths - lengths).clamp(min=0)


def proposals(
    batch: Batch,
    lists: Lists,
    prepared: NetworkBatch,
    guide: Guide,
    trust: Tensor,
    effort: Effort,
    is_checked: bool,
) -> Proposals:
    """Runs the network, drops its broken translations, and gives the rest their features.

    `lists` are the hybrid's translations, and `trust` is [S]. With `is_checked`, a candidate is
    also dropped if the network finds that it translates the nearest example and not the input.
    """
    scored_counts = _scored_counts(prepared, trust, effort)
    hypotheses = _search(prepared, guide, _search_limits(prepared, trust, effort), scored_counts)

    given_numbers = hypotheses.given.tolist()
    settled = _settled_sentences(prepared, lists)
    candidates = list(_hybrid_candidates(lists, scored_counts, given_numbers, settled))
    names = _copied_names(prepared, lists) if effort.keeps_names else [[] for _ in lists]
    sentence_of = hypotheses.sentence.tolist()
    for candidate in _network_candidates(prepared, lists, hypotheses, set(given_numbers), settled):
        if all(name in candidate.text for name in names[sentence_of[candidate.number]]):
            candidates.append(candidate)
    numbers = hypotheses.sentence.new_tensor([candidate.number for candidate in candidates])
    hybrid_loss = trust.new_tensor([candidate.hybrid_loss for candidate in candidates])

    if is_checked:
        may_stay, is_sure = verdicts(
            prepared,
            sentence=take(hypotheses.sentence, numbers),
            outputs=hypotheses.outputs[numbers],
            plain=take(hypotheses.scores[:, 0], numbers),
        )
    else:
        may_stay = torch.ones_like(numbers, dtype=torch.bool)
        is_sure = torch.zeros_like(may_stay)
    kept = where_true(may_stay)  # [C]
    numbers = take(numbers, kept)
    hybrid_loss = take(hybrid_loss, kept)
    texts = [candidates[index].text for index in kept.tolist()]

    sentence = take(hypotheses.sentence, numbers)
    outputs = hypotheses.outputs[numbers]
    plain, guided = take(hypotheses.scores, numbers).unbind(1)
    mean_log_prob = plain / outputs.lengths
    match = take(prepared.context.match, sentence)
    hybrid_ngrams = _hybrid_ngrams(prepared, outputs, sentence)
    features = {
        "network": plain,
        "network_by_match": plain * match,
        "guided": guided,
        "subwords": outputs.lengths,
        "shortfall": _shortfall(outputs.lengths, sentence, mean_log_prob),
        "consensus": _consensus(outputs, sentence, guided, len(batch)),
        "hybrid_loss": hybrid_loss,
        "hybrid_loss_by_match": hybrid_loss * match,
        "hybrid_ngrams": hybrid_ngrams,
        "hybrid_ngrams_by_match": hybrid_ngrams * match,
    }
    return Proposals(
        sentence,
        texts,
        features,
        trust=take(trust, sentence),
        fallback={"network_alone": _ALONE * mean_log_prob},
        is_vouched=take(is_sure, kept),
    )
