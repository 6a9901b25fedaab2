"""The clause tagger, the voice classifier and the aligner, without and with `model.encoder`."""

import voice
from common import header, parser, preset, row, trained
from links import cells, error_rate
from peers import simalign

from ebmt_torch.components.clauses.labels import read_labelled, retokenize
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.data import DataConfig
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.formats.tagged import span_scores


def print_clauses(options, settings):
    folder = options.data / "clauses-zh"
    tests = [read_labelled(read_lines(folder / x), x)[0] for x in ("dev.tsv", "test.tsv")]
    header("clause tagger, span F", "dev", "test", "dev, raw text", "test, raw text")
    for title, own in settings.items():
        files = DataConfig(train=str(folder / "train.tsv"))
        model = trained(preset("clauses", *own), files, options.device).model
        cases = [(model.for_columns, x) for x in tests]
        cases += [(model.for_raw_text, retokenize(x, model.language)) for x in tests]
        row(title, *(f"{span_scores(x.find(y.sentences), y.spans)[2]:.1f}" for x, y in cases))


def print_voice(options, settings):
    voice.print_table(options, {title: (voice.LABELLED, *own) for title, own in settings.items()})


def links_by_system(options, settings, name):
    path, (src, tgt) = options.data / "alignment" / f"{name}.txt", name.split("-")
    tokens = {"src_tokenizer": "pretokenized", "tgt_tokenizer": "pretokenized", "max_length": 1000}
    files, corpus = DataConfig(train=str(path), src=src, tgt=tgt, **tokens), read_corpus(path)
    pairs, found = list(zip(corpus.sources, corpus.targets, strict=True)), {}
    for title, own in settings.items():
        model = trained(preset("aligner", *own), files, options.device).model
        found[title] = list(map(cells, model.predict(list(map("\t".join, pairs)))))
        if model.encoder and not model.config.encoder_epochs:
            sides = (model.source_language, corpus.sources), (model.target_language, corpus.targets)
            sentences = [list(map(language.tokenize, lines)) for language, lines in sides]
            states = [model.encoder(x).values.split(list(map(len, x))) for x in sentences]
            for rounds, method in enumerate(("Argmax", "Itermax"), 1):
                found[f"SimAlign's {method}"] = [
                    simalign.links(*pair, rounds) for pair in zip(*states, strict=True)
                ]
    return found


def print_aligner(options, settings):
    names, columns = ("en-fr", "en-ro", "zh-en"), []
    for name in names:
        gold = read_lines(options.data / "alignment" / f"{name}.gold")
        columns.append(
            {
                title: f"{error_rate(x, gold):.1f} ({error_rate(x[1::2], gold[1::2]):.1f})"
                for title, x in links_by_system(options, settings, name).items()
            }
        )
    header("aligner, error rate (on the odd rows)", *names)
    for title in columns[0]:
        row(title, *(column[title] for column in columns))


TABLES = {"clauses": print_clauses, "voice": print_voice, "aligner": print_aligner}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--encoder", default="google-bert/bert-base-multilingual-cased")
    arguments.add_argument("--epochs", type=int, default=0, help="also train through it")
    arguments.add_argument("--models", nargs="+", choices=TABLES, default=TABLES)
    options = arguments.parse_args()
    settings = {"no encoder": (), "frozen encoder": (f"encoder={options.encoder}",)}
    if options.epochs:
        settings["trained through"] = (
            *settings["frozen encoder"],
            f"encoder_epochs={options.epochs}",
        )
    for model in options.models:
        TABLES[model](options, settings)
