"""`model=neural` beside its two parents, kNN-MT and plain fine-tuning, on one corpus.

Each system's outputs and times are kept in a folder, so that a run goes on where another stopped.
"""

import json
import time
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace

from common import EUROPARL, CasedBleu, Task, evenly_spaced, header, parser, preset, row
from peers.knn import Knn
from peers.plain import Plain
from terms import true_terms, uses_kept

from ebmt_torch.evaluation.summary import BANDS, band_of, nearest_examples
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.neural.training import trainer

TITLES = {
    "network": "the network alone",
    "hybrid": "the hybrid",
    "knn": "kNN-MT",
    "finetuned": "plain fine-tuning",
    "frozen": "`neural`, frozen",
    "neural": "`neural`, fine-tuned",
}
PEERS, OURS = ("knn", "finetuned"), ("frozen", "neural")
ON_NEWS = "network", "hybrid", "knn", "frozen"
NEWS, KNN_DEV, KNN_DECODED, PARAGRAPHS = 500, 400, 150, 30  # lines


def cpu_timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def choose_cuts(plain, translate, dev):
    """Whether an adapted peer takes whole paragraphs, by the dev lines where that matters."""
    cut, whole = (plain.segments(dev.sources, keeps) for keeps in (False, True))
    if rows := [row for row in range(len(dev)) if len(cut[row]) != len(whole[row])]:
        sample = evenly_spaced(dev.select(rows), PARAGRAPHS)

        def bleu(keeps):
            plain.keeps_paragraphs = keeps
            return CasedBleu(sample.references)(translate(sample.sources))

        plain.keeps_paragraphs = max(True, False, key=bleu)


class Experiment:
    def __init__(self, options):
        self.options, self.task = options, Task(options.data / options.corpus, options.device)
        self.folder = options.folder / "-".join(["adaptation", options.corpus, *options.settings])
        self.folder.mkdir(parents=True, exist_ok=True)
        self.tests = {"test": self.task.test()}
        if options.news:
            news = read_corpus(options.data / EUROPARL / "newstest2014.tsv")
            self.tests["news"] = evenly_spaced(news, NEWS)

    def result(self, name):
        path, model, sources = self.folder / f"{name}.json", None, self.tests["test"].sources

        def keep(found):
            path.write_text(json.dumps(found, ensure_ascii=False, indent=0), "utf-8")

        if not path.exists():
            training = self._prepare(name)
            model, seconds = cpu_timed(getattr(self, name))
            found = {"training": training + seconds}
            found["test"], found["seconds"] = cpu_timed(model.translate, sources)
            if name == "hybrid":
                found["matches"] = nearest_examples(model, sources)[0]
            keep(found)
        found = json.loads(path.read_text("utf-8"))
        if name in ON_NEWS and "news" in self.tests and "news" not in found:
            model = model or getattr(self, name)()
            found["news"] = model.translate(self.tests["news"].sources)
            keep(found)
        return found

    @cached_property
    def lender(self):
        return self.hybrid()

    def _prepare(self, name):
        """Do what is not this system's work. Gives the time of the stages that it finds cached."""
        if name == "hybrid":
            return 0
        shared = self.result("hybrid")["training"]
        if name in OURS:
            return shared
        _ = self.lender  # loaded before the peer's clock starts
        if name == "finetuned":
            ours = [x for x in OURS if x in self.options.systems] or OURS
            self.peer_minutes = max(self.result(x)["training"] for x in ours) / 60
        return 0

    def _trained(self, *settings):
        return self.task.train(preset(*settings, "trees.parser=off"), cache=self.folder).model

    def hybrid(self):
        return self._trained("hybrid")

    def network(self):
        return Plain(self.options.network, self.lender)

    def knn(self):
        model, dev = Knn(self.network()), self.task.test("dev")
        model.store(self.task.test("train"))
        sample, few = (evenly_spaced(dev, count) for count in (KNN_DEV, KNN_DECODED))
        model.tune(sample, few.sources, CasedBleu(few.references))
        choose_cuts(model.plain, model.translate, dev)
        return model

    def finetuned(self):
        model = self.network()
        model.finetune(self.task.test("train"), self.peer_minutes)
        choose_cuts(model, model.translate, self.task.test("dev"))
        return model

    def frozen(self, *settings):
        network = f"network={self.options.network}"
        return self._trained("neural", network, *self.options.settings, *settings)

    def neural(self):
        return self.frozen(f"finetune.minutes={self.options.minutes}")


def print_glossary(experiment, plain):
    """With a true glossary: the test set's rarer words, as all its references translate them."""
    test, path = experiment.tests["test"], experiment.folder / "glossary.tsv"
    hybrid, bleu = experiment.hybrid(), CasedBleu(test.references)
    terms = true_terms(hybrid, test)
    path.write_text("".join(f"{x}\t{y}\n" for x, y in terms.items()), "utf-8")
    header(f"{len(terms)} terms", "uses kept without the glossary", "with it", "BLEU", "gain")
    for name, model in (("hybrid", hybrid), ("frozen", experiment.frozen())):
        model.use_glossary(path)
        before, after = plain[name]["test"], model.translate(test.sources)
        kept = (uses_kept(terms, test.sources, lines) for lines in (before, after))
        row(TITLES[name], *kept, bleu(after), bleu.compare(after, before))


def print_systems(tests, results):
    bleu, peers = CasedBleu(tests["test"].references), [x for x in PEERS if x in results]
    news = CasedBleu(tests["news"].references) if "news" in tests else None
    titles = "BLEU", *(f"on {TITLES[x]}" for x in peers), *["BLEU on news"] * bool(news)
    header("system", *titles, "training, CPU minutes", "translating, CPU seconds")
    for name, found in results.items():
        lines = found["test"]
        cells = [bleu.compare(lines, results[x]["test"]) if name in OURS else "" for x in peers]
        cells += [news(found["news"]) if "news" in found else ""] if news else []
        times = round(found["training"] / 60), round(found["seconds"])
        row(TITLES[name], bleu(lines), *cells, *times)


def print_bands(test, results):
    matches, ours = results["hybrid"]["matches"], [x for x in OURS if x in results]
    bands = list(map(band_of, matches))
    gains = (f"{TITLES[x]}, on the better of the hybrid and the network" for x in ours)
    header("match", "sentences", *map(TITLES.get, results), *gains)
    for band in (band for band in BANDS if band in bands):
        members = [number for number, name in enumerate(bands) if name == band]
        bleu = CasedBleu(test.select(members).references)
        lines = {name: [found["test"][x] for x in members] for name, found in results.items()}
        parent = max(lines["network"], lines["hybrid"], key=bleu)
        gains = (bleu.compare(lines[name], parent) for name in ours)
        row(band, len(members), *(f"{bleu(x):.1f}" for x in lines.values()), *gains)


def main():
    # Both kinds of fine-tuning spend CPU minutes, whatever the threads and the machine's load.
    trainer.time = SimpleNamespace(monotonic=time.process_time)
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="keeps the outputs and the stage cache")
    arguments.add_argument("corpus")
    arguments.add_argument("--network", default="google-t5/t5-small")
    arguments.add_argument("--minutes", type=float, default=20, help="of our fine-tuning stage")
    arguments.add_argument("--settings", nargs="+", default=[], help="such as datastore=false")
    arguments.add_argument("--systems", nargs="+", choices=TITLES, default=TITLES)
    arguments.add_argument("--news", action="store_true", help="also test out of the domain")
    arguments.add_argument("--glossary", action="store_true", help="also test a glossary")
    experiment = Experiment(options := arguments.parse_args())
    results = {name: experiment.result(name) for name in TITLES if name in options.systems}
    print_systems(experiment.tests, results)
    if {"network", "hybrid"} <= results.keys():
        print_bands(experiment.tests["test"], results)
    if options.glossary:
        print_glossary(experiment, results)


if __name__ == "__main__":
    main()
