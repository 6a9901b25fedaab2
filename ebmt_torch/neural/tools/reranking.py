"""Reranking another system's n-best lists with our features."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ebmt_torch.components.batch import Candidates
from ebmt_torch.components.roles import Lists
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.measures import MeasureConfig, tuning_measure
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.ops.votes import ngram_votes
from ebmt_torch.search.decoder import LENGTH
from ebmt_torch.systems.ranking import as_candidates, described, ranked, text_batches
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.lines import require_lines
from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import BOS, EOS, UNK
from ebmt_torch.training.final_pass import best_weights

_OWN_TRANSLATIONS = 10  # ours, which vote on the words of a list
_REGULARIZATION = 1.0  # how firmly tuning holds the weights near their start


def _literals(sentence: Sentence) -> Counter[str]:
    return Counter(s for w, s in zip(sentence.words, sentence.surfaces, strict=True) if w in KINDS)


def _candidates(model: Translator, lists: Lists) -> Candidates:
    rows = [row for row, options in enumerate(lists) for _ in options]
    return as_candidates(model.foundation, rows, [x.text for options in lists for x in options])


def _list_features(
    model: Translator, sources: Sequence[str], lists: Lists, candidates: Candidates
) -> dict[str, Tensor]:
    """Those that only another system's lists have. Each source has words, and each list entries."""
    foundation = model.foundation
    as_floats = model.weights.weight.new_tensor
    texts = list(map(foundation.target_language.tokenize, candidates.texts))
    scores = as_floats([option.score for options in lists for option in options])
    characters = as_floats([sum(map(len, text.surfaces)) for text in texts])
    wanted = [_literals(foundation.source_language.tokenize(line)) for line in sources]
    rows = candidates.sentence.tolist()
    lost = [(wanted[row] - _literals(text)).total() for row, text in zip(rows, texts, strict=True)]

    ours = model.nbest(sources, _OWN_TRANSLATIONS)
    voters = _candidates(model, ours)
    words = candidates.ids
    shares = as_floats([1 / len(options) for options in ours])[voters.sentence]
    votes = ngram_votes(
        words.wrap(BOS, EOS),
        candidates.sentence,
        voters.ids.wrap(BOS, EOS),
        voters.sentence,
        shares,
    )
    return {
        "score": scores,
        "score_times_length": scores * characters,  # undoes a decoder's length normalisation
        LENGTH: words.lengths,
        "characters": characters,
        "unknown_words": words.filter(words.values == UNK).lengths,
        "lost_literals": as_floats(lost),
        "own_words": votes[:, 0],
        "own_ngrams": votes[:, 1:].sum(1),
    }


def _as_given(option: Translation) -> Translation:
    """With its own score and features, under names that are not ours."""
    features = {f"list_{name}": value for name, value in option.features.items()}
    return replace(option, features={"score": option.score} | features)


class Reranker:
    """Adds our features to another system's n-best lists, and sorts them again.

    A list holds `Translation`s. `weights` start with the list's own score alone. With `check`, an
    entry that the faithfulness check doubts goes after those that it does not.
    """

    def __init__(
        self, model: Translator, weights: Mapping[str, float] | None = None, check: bool = True
    ) -> None:
        self.model = model
        self.weights = dict(weights or {"score": 1.0})
        self.check = check

    @torch.no_grad()
    def _described(self, sources: Sequence[str], lists: Lists) -> list[list[Translation]]:
        """The same lists, with our features and doubts beside their own."""
        require_lines(sources)
        if len(sources) != len(lists):
            raise EbmtError(f"there are {len(sources)} sources but {len(lists)} n-best lists")
        engine = self.model.engine
        results = [list(map(_as_given, options)) for options in lists]
        lines = [source if options else "" for source, options in zip(sources, lists, strict=True)]
        for rows, batch in text_batches(engine, lines):
            given = [results[row] for row in rows]
            candidates = _candidates(self.model, given)
            features = _list_features(self.model, [sources[x] for x in rows], given, candidates)
            for name, column in engine.text_features(batch, candidates).items():
                features[f"model_{name}" if name in features else name] = column
            faults = engine.faults(batch, candidates) * self.check
            ours = iter(described(engine, candidates, features, faults))
            for options in given:
                for at, (option, our) in enumerate(zip(options, ours, strict=False)):
                    options[at] = replace(
                        option, features=option.features | our.features, doubts=our.doubts
                    )
        return results

    def __call__(self, sources: Sequence[str], lists: Lists) -> list[list[Translation]]:
        """Each list by its new scores, best first."""
        with self.model.lock.reading():
            described = self._described(sources, lists)
        return [ranked(options, self.weights) for options in described]

    def tune(
        self, sources: Sequence[str], lists: Lists, references: Sequence[Sequence[str]]
    ) -> list[list[Translation]]:
        """Set `weights` for the best expected BLEU, and return the lists as they then rank."""
        if len(references) != len(lists):
            raise EbmtError(f"there are {len(lists)} n-best lists but {len(references)} references")
        for texts in references:
            require_lines(texts)
        with self.model.lock.reading():
            lists = self._described(sources, lists)
        rows = [row for row, options in enumerate(lists) if options and references[row]]
        names = list(dict.fromkeys(name for row in rows for x in lists[row] for name in x.features))
        if LENGTH not in names:
            raise EbmtError("no n-best list has both a source and a reference to tune on")
        start = self.model.weights.weight.new_tensor([self.weights.get(x, 0) for x in names])
        dev = [sources[row] for row in rows], [references[row] for row in rows]
        measure = tuning_measure(MeasureConfig(), self.model.text.target.tag)
        tuned = best_weights(
            [start], names, [lists[x] for x in rows], dev, measure, _REGULARIZATION
        )
        self.weights = dict(zip(names, tuned.tolist(), strict=True))
        return [ranked(options, self.weights) for options in lists]
