"""The clause paper's Table 6."""

from dataclasses import replace

from common import header, parser, preset, row

from ebmt_torch.components.clauses.finder import ClauseFinder
from ebmt_torch.components.clauses.labels import Labelled, read_labelled, retokenize
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.formats.tagged import span_scores
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.text.language import Language, LanguageConfig


def with_clauses(labelled):
    rows = [number for number, spans in enumerate(labelled.spans) if spans]
    return Labelled([labelled.sentences[n] for n in rows], [labelled.spans[n] for n in rows])


def accuracy(folder, device):
    train, test = (read_labelled(read_lines(folder / x), x)[0] for x in ("train.tsv", "test.tsv"))

    def fitted(config, labelled):
        finder = ClauseFinder(config).to(device)
        finder.fit(labelled)
        return finder

    def report(title, found, labelled):
        row(title, *(f"{score:.1f}" for score in span_scores(found, labelled.spans)))

    header("tagger", "precision", "recall", "F")
    paper, only = replace(preset("clauses_paper"), repair=False), with_clauses(test)
    report(
        "paper, clause sentences only",
        fitted(paper, with_clauses(train)).find(only.sentences),
        only,
    )
    mixed = fitted(paper, train)
    report("paper, mixed", mixed.find(test.sentences), test)
    mixed.config = replace(paper, repair=True)
    report("paper, mixed, with repairs", mixed.find(test.sentences), test)
    whole = fitted(replace(paper, units=False, steps=400), train)
    report("paper's features, whole sentences", whole.find(test.sentences), test)
    found = fitted(preset("clauses"), train).find(test.sentences)
    report("ours", found, test)
    ends = [[[(0, end) for _, end in spans] for spans in side] for side in (found, test.spans)]
    report("ours, right edges alone", ends[0], replace(test, spans=ends[1]))
    half = Labelled(train.sentences[::2], train.spans[::2])
    report("ours, from half the data", fitted(preset("clauses"), half).find(test.sentences), test)
    train, test = (retokenize(x, Language(LanguageConfig("zh"))) for x in (train, test))
    report("ours, from raw text", fitted(preset("clauses"), train).find(test.sentences), test)


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    accuracy(options.data / "clauses-zh", choose_device(options.device))
