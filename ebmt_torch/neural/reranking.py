"""Reranking another system's n-best lists with our features."""

from collections import Counter
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ebmt_torch.components.batch import Candidates
from ebmt_torch.components.roles import Lists
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.measures import MeasureConfig, tuning_measure
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.ops.ragged import Ragged, buckets
from ebmt_torch.ops.votes import ngram_votes
from ebmt_torch.search.decoder import LENGTH
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.lines import require_lines
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import BOS, EOS, UNK
from ebmt_torch.training.tuning import fit_lists

_OWN_TRANSLATIONS = 10  # ours, which vote on the words of a list
_REGULARIZATION = 1.0  # how firmly tuning holds the weights near their start


def _literals(sentence: Sentence) -> Counter[str]:
    return Counter(s for w, s in zip(sentence.words, sentence.surfaces, strict=True) if w in KINDS)


def _batch_features(model: Translator, sources: Sequence[str], lists: Lists) -> dict[str, Tensor]:
    """For sources that have words, and lists that have entries."""
    language, limit = model.foundation.target_language, 2 * model.text.max_length

    def flat(groups: Lists) -> tuple[Tensor, list[Sentence], Ragged]:
        texts = [language.tokenize(x.text)[:limit] for options in groups for x in options]
        owner = torch.repeat_interleave(inputs.values.new_tensor(list(map(len, groups))))
        return owner, texts, language.encode(texts)

    batch = model.engine.batch(model.foundation.whole_sources(sources))
    inputs, as_floats = batch.ids, model.weights.weight.new_tensor
    sentence, texts, words = flat(lists)
    candidates = Candidates(sentence, words, lambda: [x.text for each in lists for x in each])
    scores = as_floats([option.score for options in lists for option in options])
    wanted = [_literals(model.foundation.source_language.tokenize(line)) for line in sources]
    lost = [
        (wanted[n] - _literals(x)).total() for n, x in zip(sentence.tolist(), texts, strict=True)
    ]
    characters = as_floats([sum(map(len, text.surfaces)) for text in texts])
    own = model.nbest(sources, _OWN_TRANSLATIONS)
    voter, _, voters = flat(own)
    shares = as_floats([1 / len(options) for options in own])[voter]
    votes = ngram_votes(words.wrap(BOS, EOS), sentence, voters.wrap(BOS, EOS), voter, shares)
    features = {
        "score": scores,
        "score_times_length": scores * characters,  # undoes a decoder's length normalisation
        LENGTH: words.lengths,
        "characters": characters,
        "unknown_words": words.filter(words.values == UNK).lengths,
        "lost_literals": as_floats(lost),
        "own_words": votes[:, 0],
        "own_ngrams": votes[:, 1:].sum(1),
    }
    others = model.engine.text_features(batch, candidates)
    return features | {f"model_{x}" if x in features else x: value for x, value in others.items()}


class Reranker:
    """Adds our features to another system's n-best lists, and sorts them again.

    A list holds `Translation`s. `weights` start with the list's own score alone.
    """

    def __init__(self, model: Translator, weights: Mapping[str, float] | None = None) -> None:
        self.model, self.weights = model, dict(weights or {"score": 1.0})

    @torch.no_grad()
    def _described(self, sources: Sequence[str], lists: Lists) -> list[list[Translation]]:
        """The same lists, with our features beside their own."""
        require_lines(sources)
        if len(sources) != len(lists):
            raise EbmtError(f"there are {len(sources)} sources but {len(lists)} n-best lists")
        described = [
            [
                Translation(
                    x.text,
                    x.score,
                    {"score": x.score} | {f"list_{name}": v for name, v in x.features.items()},
                    x.exact_match,
                )
                for x in options
            ]
            for options in lists
        ]
        lengths = self.model.foundation.encode_sources(sources).lengths
        for bucket in buckets(lengths, self.model.engine.batch_tokens(), 1):
            if rows := [row for row in bucket[lengths[bucket] > 0].tolist() if lists[row]]:
                part = [sources[row] for row in rows], [lists[row] for row in rows]
                features = _batch_features(self.model, *part)
                table = zip(*(column.float().tolist() for column in features.values()), strict=True)
                options = (option for row in rows for option in described[row])
                for option, values in zip(options, table, strict=True):
                    option.features.update(zip(features, values, strict=True))
        return described

    def _sorted(self, options: Sequence[Translation]) -> list[Translation]:
        scored = [
            Translation(
                x.text,
                sum(self.weights.get(name, 0) * value for name, value in x.features.items()),
                x.features,
                x.exact_match,
            )
            for x in options
        ]
        return sorted(scored, key=lambda x: (not x.exact_match, -x.score))

    def __call__(self, sources: Sequence[str], lists: Lists) -> list[list[Translation]]:
        """Each list by its new scores, best first."""
        return list(map(self._sorted, self._described(sources, lists)))

    def tune(
        self, sources: Sequence[str], lists: Lists, references: Sequence[Sequence[str]]
    ) -> list[list[Translation]]:
        """Set `weights` for the best expected BLEU, and return the lists as they then rank."""
        if len(references) != len(lists):
            raise EbmtError(f"there are {len(lists)} n-best lists but {len(references)} references")
        for texts in references:
            require_lines(texts)
        described = self._described(sources, lists)
        options = (
            x for own, texts in zip(described, references, strict=True) if texts for x in own
        )
        names = list(dict.fromkeys(name for option in options for name in option.features))
        if LENGTH not in names:
            raise EbmtError("no n-best list has both a source and a reference to tune on")
        prior = self.model.weights.weight.new_tensor([self.weights.get(x, 0) for x in names])
        measure = tuning_measure(MeasureConfig(), self.model.text.target.tag)
        tuned = fit_lists(prior, names, described, sources, references, measure, _REGULARIZATION)
        self.weights = dict(zip(names, tuned.tolist(), strict=True))
        return list(map(self._sorted, described))
