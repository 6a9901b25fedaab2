"""Reranking another system's n-best lists with our features.

Each entry of a list keeps its own score as a feature, and gets those that our model can compute
from a text alone, such as its language model's. A weighted sum of them all gives the new order.

With the weights 1 for `score` and -10 for `lost_literals`, an entry that scores -1 but drops the
source's number gets -11, and so loses to one that scores -2 and keeps it. A *literal* is a number,
URL, placeholder or the like. Our model's checks may also *doubt* an entry, as for a lost negation,
and it then comes last whatever its score.

A `Translation` is one entry, with its text, score and named features, and `Lists` has a list of
them for each source. `Candidates` has all the entries as one batch: `ids` has a row of word ids for
each, and `sentence` the number of its source. The model's `engine` runs its scorers and checks.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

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
    """Count the sentence's numbers, URLs, placeholders and the like, as they are written."""
    tokens = zip(sentence.words, sentence.surfaces, strict=True)
    return Counter(surface for word, surface in tokens if word in KINDS)


def _candidates(model: Translator, lists: Lists) -> Candidates:
    """The entries of all the lists, as one flat batch."""
    rows = []
    texts = []
    for row, options in enumerate(lists):
        for option in options:
            rows.append(row)
            texts.append(option.text)
    return as_candidates(model.foundation, rows, texts)


def _list_features(
    model: Translator, sources: Sequence[str], lists: Lists, candidates: Candidates
) -> dict[str, Tensor]:
    """The features that only another system's lists have. No source or list may be empty."""
    foundation = model.foundation
    as_floats = model.weights.weight.new_tensor
    texts = [foundation.target_language.tokenize(text) for text in candidates.texts]
    scores = as_floats([option.score for option in chain.from_iterable(lists)])
    characters = as_floats([len("".join(text.surfaces)) for text in texts])
    source_literals = [_literals(foundation.source_language.tokenize(line)) for line in sources]
    lost = []
    for row, text in zip(candidates.sentence.tolist(), texts, strict=True):
        missing = source_literals[row] - _literals(text)
        lost.append(missing.total())

    # An entry gains for the n-grams that it shares with our own translations of its source. Those
    # count equally, with weights that sum to 1.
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
    """The entry with its score as a feature, and its own features under names that are not ours."""
    features = {f"list_{name}": value for name, value in option.features.items()}
    return replace(option, features={"score": option.score} | features)


class Reranker:
    """Adds our features to another system's n-best lists, and sorts them again.

    A list holds `Translation`s. `weights` start with the list's own score alone. With `check`, an
    entry that the faithfulness check doubts goes after those that it does not.

    >>> import ebmt_torch
    >>> pairs = [("I have 2 cats", "Ich habe 2 Katzen"), ("We need milk", "Wir brauchen Milch")]
    >>> model = ebmt_torch.train(pairs, "word", src="en", tgt="de", settings={"cache": False})
    >>> options = [Translation("Ich habe Katzen", -1.0), Translation("Ich habe 5 Katzen", -2.0)]
    >>> reranker = Reranker(model, {"score": 1.0, "lost_literals": -10.0})
    >>> reranker(["I have 5 cats"], [options])[0][0].text
    'Ich habe 5 Katzen'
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
        results = []
        for options in lists:
            results.append([_as_given(option) for option in options])
        # A source without a list is blanked, so that it is in no batch.
        lines = [source if options else "" for source, options in zip(sources, lists, strict=True)]
        for rows, batch in text_batches(engine, lines):
            given = [results[row] for row in rows]
            candidates = _candidates(self.model, given)
            batch_sources = [sources[row] for row in rows]
            features = _list_features(self.model, batch_sources, given, candidates)
            for name, column in engine.text_features(batch, candidates).items():
                free_name = f"model_{name}" if name in features else name
                features[free_name] = column
            faults = engine.faults(batch, candidates)
            if not self.check:
                faults = torch.zeros_like(faults)
            descriptions = iter(described(engine, candidates, features, faults))
            for options in given:  # these are lists of `results`, and are changed in place
                for place, option in enumerate(options):
                    ours = next(descriptions)
                    all_features = option.features | ours.features
                    options[place] = replace(option, features=all_features, doubts=ours.doubts)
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
        dev_lists = [lists[row] for row in rows]
        all_features: dict[str, float] = {}
        for option in chain.from_iterable(dev_lists):
            all_features.update(option.features)
        names = list(all_features)
        if LENGTH not in names:
            raise EbmtError("no n-best list has both a source and a reference to tune on")
        start = self.model.weights.weight.new_tensor([self.weights.get(x, 0) for x in names])
        dev_sources = [sources[row] for row in rows]
        dev_references = [references[row] for row in rows]
        measure = tuning_measure(MeasureConfig(), self.model.text.target.tag)
        tuned = best_weights(
            [start], names, dev_lists, (dev_sources, dev_references), measure, _REGULARIZATION
        )
        self.weights = dict(zip(names, tuned.tolist(), strict=True))
        return [ranked(options, self.weights) for options in lists]
