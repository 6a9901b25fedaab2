import random

import torch

from ebmt_torch.components.examples.rules import example_options
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.retrieval.examples import AlignedExamples
from ebmt_torch.retrieval.neighbours import Neighbours
from ebmt_torch.search.options import PHRASE
from ebmt_torch.text.vocabulary import NONTERMINAL
from tests.toy import ragged


def rules(inputs, examples):
    """Input n meets example n, whose translation is its words plus 100, in reverse."""
    targets = [[word + 100 for word in row[::-1]] for row in examples]
    links = [[i << 32 | len(row) - 1 - i for i in range(len(row))] for row in examples]
    corpus = AlignedCorpus(*map(ragged, (examples, targets, links)))
    index, lexicon, rows = AlignedExamples(), Lexicon(), torch.arange(len(inputs))
    index.fit_aligned(corpus)
    lexicon.fit(corpus, 100, 200)
    comparison = Comparison.of(ragged(inputs), Neighbours(rows, rows, torch.ones(len(rows))), index)
    options = example_options(comparison, lexicon)
    options = options[(options.kinds[:, 0] == PHRASE).nonzero()[:, 0]]
    labels = options.labels[options.label]
    assert labels.examples.tolist() == options.sentence.tolist()
    return list(
        zip(*(x.tolist() for x in (options.sentence, options.spans, labels.outputs)), strict=True)
    )


def test_a_whole_sentence_becomes_a_template():
    found = rules([[20, 21, 50, 51, 23, 24, 52, 26]], [[20, 21, 22, 23, 24, 25, 26]])
    assert (
        0,
        [[0, 8], [6, 7], [2, 4]],
        [126, NONTERMINAL, 124, 123, NONTERMINAL, 121, 120],
    ) in found


def test_every_rule_translates_exactly_the_words_that_it_covers():
    examples = [random.choices(range(20, 30), k=random.randint(1, 12)) for _ in range(150)]
    edits = [lambda w: [w]] * 8 + [lambda w: [], lambda w: [w + 1], lambda w: [w, 40]]
    inputs = [[x for word in row for x in random.choice(edits)(word)] or [41] for row in examples]
    found = rules(inputs, examples)
    assert {output.count(NONTERMINAL) for *_, output in found} == {0, 1, 2}
    for row, (whole, *gaps), output in found:
        fillers = ([word + 100 for word in inputs[row][a:b][::-1]] for a, b in gaps)
        filled = [x for word in output for x in (next(fillers) if word == NONTERMINAL else [word])]
        assert filled == [word + 100 for word in inputs[row][slice(*whole)][::-1]]
