"""All that a network and its guide are told about a batch of sentences.

The *guide* corrects the network's score for each next subword, by two kinds of text that are
gathered here. One is the n-best list of the *hybrid*, our non-neural system, which has already
translated each sentence. The other is the translations of the nearest *examples*, which are stored
sentence pairs. Both are cut into the network's subwords and become *voters*, whose n-grams suggest
what comes next. For the input "I like coffee":

    voter                                      its weight
    J'aime le café, from the hybrid            its posterior: a softmax over the list's scores
    J'aime le thé, stored for "I like tea"     the similarity of the two sources

Here "thé" (tea) is *stale*: it translates a word that the input lacks, and so gets no vote.

A sentence's *spelling* is its `MaskedSource`: the text as the network reads it, with names such as
X1 in place of URLs, placeholders and the like. An `InputMaker` turns it into input ids. The
`Datastore` has the decoder's states for the stored pairs, as in kNN-MT. `batch.foundation` holds
the stored pairs, the tokenisers and the user's glossary.
"""

from dataclasses import dataclass, replace

import torch

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.drafts import draft_list
from ebmt_torch.components.roles import Lists
from ebmt_torch.neural.backbone.network import Rows
from ebmt_torch.neural.decoding.guide import GuideContext
from ebmt_torch.neural.evidence.datastore import Datastore
from ebmt_torch.neural.evidence.examples import ExampleSearch, fetch_examples, stale_subwords
from ebmt_torch.neural.evidence.inputs import InputMaker
from ebmt_torch.neural.evidence.votes import START, NgramVotes, Voters
from ebmt_torch.neural.text.alphabet import Alphabet
from ebmt_torch.neural.text.masking import MaskedSource
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.segments import segment_log_softmax, segment_max
from ebmt_torch.text.sentence import Sentence

_EXAMPLES = 5  # the nearest examples that vote for subwords
_SHARPNESS = 0.5  # of the softmax over the scores of the hybrid's translations
_RIVAL_MATCH = 0.7  # from this similarity on, an example may be mistaken for the input


@dataclass(frozen=True)
class _Example:
    """One near example of one input sentence."""

    sentence: int  # the number of that input in the batch
    similarity: float
    is_added: bool  # whether the user added the pair after training
    source: str
    target: Sentence
    stale: list[int]  # whether each target token translates a word that the input lacks


def _nearest_examples(batch: Batch) -> list[_Example]:
    """Gives the nearest examples of all the sentences, in one list."""
    foundation = batch.foundation
    nearest = fetch_examples(foundation, batch.ids, ExampleSearch(_EXAMPLES, are_distinct=False))
    sentences = nearest.pairs.sentence.tolist()
    similarities = nearest.pairs.similarity.tolist()
    are_added = torch.isin(nearest.pairs.example, foundation.examples.added).tolist()
    sources = nearest.sources
    targets = [foundation.target_language.tokenize(text) for text in nearest.targets]
    stale_words = nearest.stale_words()
    return [
        _Example(
            sentence=sentences[row],
            similarity=similarities[row],
            is_added=are_added[row],
            source=sources[row],
            target=targets[row],
            stale=stale_words[row],
        )
        for row in range(len(sentences))
    ]


def _example_subwords(example: _Example, spelling: MaskedSource) -> tuple[list[int], list[bool]]:
    """Gives the subwords of an example's translation, and whether each is part of a stale word."""
    surfaces = spelling.surfaces(example.target)
    spelled = replace(example.target, surfaces=surfaces)
    ids, pieces = spelling.alphabet.network.pieces(spelled.text)
    return ids, stale_subwords(pieces, surfaces, example.stale)


def _without_punctuation(sentence: Sentence) -> list[str]:
    return [word for word in sentence.words if any(letter.isalnum() for letter in word)]


def _has_same_source(example: _Example, batch: Batch) -> bool:
    """Says whether an example's source is its input, but for punctuation."""
    sentence = batch.sentences[example.sentence]
    source = batch.foundation.source_language.tokenize(example.source)
    return _without_punctuation(sentence) == _without_punctuation(source)


def _spellings(batch: Batch, alphabet: Alphabet) -> list[MaskedSource]:
    """Gives each sentence as the network is to read it.

    If a first attempt lacked a term of the glossary, the input gets the term's translation instead.
    """
    if not batch.lacked_terms:
        return [MaskedSource(sentence, alphabet) for sentence in batch.sentences]
    language = batch.foundation.source_language
    spellings = []
    for sentence in batch.sentences:
        with_terms = batch.foundation.glossary.masked(sentence.text, language)
        spellings.append(MaskedSource(language.tokenize(with_terms.text), alphabet))
    return spellings


class NetworkBatch:
    """A batch in a network's subwords, with the hybrid's translations and the nearest examples.

    `lists` are the hybrid's translations of each sentence, best first.
    """

    def __init__(self, batch: Batch, lists: Lists, maker: InputMaker, store: Datastore) -> None:
        self.network = maker.alphabet.network
        self._batch = batch
        self._alphabet = maker.alphabet
        self._examples = _nearest_examples(batch)
        self.spellings = _spellings(batch, maker.alphabet)
        # The sentences for which the user has added a pair with the same source, after training.
        self.added: set[int] = set()
        for example in self._examples:
            if example.is_added and _has_same_source(example, batch):
                self.added.add(example.sentence)

        self.is_plain = maker.is_plain  # whether an input is the source and nothing else
        drafts = [draft_list(translations) for translations in lists]
        self.inputs = maker(batch.sentences, self.spellings, drafts)
        # For each sentence, the hybrid's translations in subwords.
        self.outputs: list[Rows] = []
        for spelling, translations in zip(self.spellings, lists, strict=True):
            texts = [spelling.encoded(translation.text) for translation in translations]
            self.outputs.append(self.network.outputs(texts))

        sentence_numbers = []
        scores = []
        for sentence_number, translations in enumerate(lists):
            for translation in translations:
                sentence_numbers.append(sentence_number)
                scores.append(_SHARPNESS * translation.score)
        logits = batch.weights.weight.new_tensor(scores)
        sentence = batch.ids.values.new_tensor(sentence_numbers)
        # The posterior of each of the hybrid's translations within its list.
        self.posteriors = segment_log_softmax(logits, sentence, len(batch)).exp()
        self.context = self._guide_context(self._voters(sentence_numbers), store)

    def rivals(self) -> list[list[str]]:
        """For each sentence, the sources of the very near examples that tie for nearest.

        A candidate is later checked against these, in case it translates one and not the input.
        """
        language = self._batch.foundation.source_language
        rivals: list[list[str]] = [[] for _ in self.spellings]
        least_match = [_RIVAL_MATCH] * len(rivals)
        for example in self._examples:  # a sentence's nearest come first
            if example.similarity >= least_match[example.sentence]:
                least_match[example.sentence] = example.similarity
                spelling = MaskedSource(language.tokenize(example.source), self._alphabet)
                rivals[example.sentence].append(spelling.text)
        return rivals

    def _voters(self, hybrid_sentences: list[int]) -> Voters:
        """Lists the hybrid's translations, whose sentences are given, and then the examples'."""
        texts = [output for outputs in self.outputs for output in outputs]
        sentences = list(hybrid_sentences)
        is_fresh = [True] * sum(len(text) for text in texts)  # only examples have stale subwords
        for example in self._examples:
            ids, are_stale = _example_subwords(example, self.spellings[example.sentence])
            texts.append(ids)
            sentences.append(example.sentence)
            is_fresh.extend(not is_stale for is_stale in are_stale)

        similarity = self.posteriors.new_tensor([example.similarity for example in self._examples])
        # The hybrid's translations weigh (posterior, 0), and the examples (0, similarity).
        weights = torch.block_diag(self.posteriors[:, None], similarity[:, None])
        as_ids = self._batch.ids.values.new_tensor
        return Voters(
            Ragged.from_lists(texts, self._batch.device),
            as_ids(sentences),
            weights,
            as_ids(is_fresh) > 0,
        )

    def _guide_context(self, voters: Voters, store: Datastore) -> GuideContext:
        batch = self._batch
        # The datastore finds related pairs by the source alone, without any examples or hints.
        if self.is_plain:
            bare_inputs = self.inputs
        else:
            bare_inputs = self.network.inputs([spelling.text for spelling in self.spellings])
        similarity = voters.weights[:, 1]
        hybrid_lengths = [len(outputs[0]) for outputs in self.outputs]  # of its best translations
        return GuideContext(
            votes=NgramVotes(voters, len(batch)),
            match=segment_max(similarity, voters.sentence, len(batch)),
            expected_length=batch.weights.weight.new_tensor(hybrid_lengths),
            inputs=Ragged.from_lists(self.inputs, batch.device).padded(START),
            end=self.network.end,
            datastore=store(bare_inputs, self.network.model.dtype),
        )
