"""A small Transformer alone, and with each of our bridges, under equal training budgets."""

import json
import logging
import random
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import marian
import torch
from common import Task, header, parser, preset, row
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

import ebmt_torch
from ebmt_torch import neural
from ebmt_torch.ops.devices import choose_device

BEAM, NBEST, SENTENCES_PER_BATCH = 5, 20, 32
NETWORKS = "plain", "augmented", "biased"
# The weights of examples and of collocates.
GUIDANCE = (0.3, 0), (0.6, 0), (1.0, 0), (0.6, 1), (1.0, 1)


class Experiment:
    def __init__(self, options):
        self.options, self.task = options, Task(options.data / options.corpus, options.device)
        self.model = (
            ebmt_torch.load(options.checkpoint, options.device)
            if options.checkpoint
            else self.task.train(preset("hybrid", "trees.parser=off")).model
        )
        self.corpus = self.task.test("train")
        folder = options.pretrained or options.folder / "tokenizer"
        if not options.pretrained and not folder.exists():
            lines = self.corpus.sources + self.corpus.targets
            marian.new_tokenizer(lines, folder).save_pretrained(folder)
        self.tokenizer = AutoTokenizer.from_pretrained(folder)
        self.collate = neural.FeatureCollator(self.model, self.tokenizer)
        self.network = cache(self._network)
        self.long_lists = cache(lambda part: self.nbest("plain", part, NBEST))

    def sources(self, name, sources, targets=None):
        return neural.augment(self.model, sources, targets) if name == "augmented" else sources

    def _network(self, name):
        """The network, its bias if it has one, and its epochs. It is trained only once."""
        options, folder = self.options, self.options.folder / name
        torch.manual_seed(0)
        random.seed(0)
        done = (folder / "run.json").exists()
        if done or options.pretrained:
            network = AutoModelForSeq2SeqLM.from_pretrained(folder if done else options.pretrained)
        else:
            network = marian.new_network(self.tokenizer)
        network.to(choose_device(options.device))
        bias = neural.CollocationBias(network) if name == "biased" else None
        if not done:
            sources = self.sources(name, self.corpus.sources, self.corpus.targets)
            pairs = list(zip(sources, self.corpus.targets, strict=True))
            batches = list(map(self.collate, marian.by_length(pairs, self.tokenizer)))
            epochs = marian.train(network, bias, batches, options.minutes, options.learning_rate)
            network.save_pretrained(folder)
            run = {"epochs": epochs, "bias": bias.weight.tolist() if bias else None}
            (folder / "run.json").write_text(json.dumps(run))
        run = json.loads((folder / "run.json").read_text())
        if bias:
            bias.weight.data = bias.weight.new_tensor(run["bias"])
        return network.eval(), bias, run["epochs"]

    @torch.no_grad()
    def nbest(self, name, part, n=1, processor=None):
        """For each sentence, n translations with their scores."""
        (network, bias, _), plain = self.network(name), self.task.test(part).sources
        sources, lists = self.sources(name, plain), {}
        order = sorted(range(len(plain)), key=lambda at: len(plain[at]))
        for start in range(0, len(order), SENTENCES_PER_BATCH):
            rows = order[start : start + SENTENCES_PER_BATCH]
            batch = self.collate([sources[at] for at in rows])
            guides = [processor.prepare([plain[at] for at in rows])] if processor else []
            with bias(batch["collocations"]) if bias else nullcontext():
                found = network.generate(
                    input_ids=batch["input_ids"],
                    attention_mask=batch["attention_mask"],
                    num_beams=max(BEAM, n),
                    num_return_sequences=n,
                    max_length=10 + len(plain[rows[-1]]) // 2,
                    logits_processor=guides,
                    return_dict_in_generate=True,
                    output_scores=True,
                )
            texts = self.tokenizer.batch_decode(found.sequences, skip_special_tokens=True)
            scored = list(zip(texts, found.sequences_scores.tolist(), strict=True))
            lists |= {at: scored[n * k : n * (k + 1)] for k, at in enumerate(rows)}
        return [lists[at] for at in range(len(plain))]

    def translate(self, name, part="test", processor=None):
        return [options[0][0] for options in self.nbest(name, part, 1, processor)]

    def guided(self):
        """With the weights that do best on dev."""
        processors = [
            neural.ExampleLogitsProcessor(self.model, self.tokenizer, *x) for x in GUIDANCE
        ]
        scores = [self.task.bleu(self.translate("plain", "dev", x), "dev") for x in processors]
        logging.info("Dev BLEU by weights: %s", dict(zip(GUIDANCE, scores, strict=True)))
        return self.translate("plain", "test", processors[scores.index(max(scores))])

    def reranked(self):
        dev, test = (
            [[ebmt_torch.Translation(*x) for x in options] for options in self.long_lists(part)]
            for part in ("dev", "test")
        )
        reranker, tuning = neural.Reranker(self.model), self.task.test("dev")
        reranker.tune(tuning.sources, dev, tuning.references)
        logging.info("Reranking weights: %s", reranker.weights)
        return [options[0].text for options in reranker(self.task.test().sources, test)]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="keeps the networks, for a second run")
    arguments.add_argument("--corpus", default="tatoeba-en-zh")
    arguments.add_argument("--checkpoint", help="a hybrid trained on the corpus")
    arguments.add_argument("--pretrained", help="your own model, to fine-tune: a name or a folder")
    arguments.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS)
    arguments.add_argument("--minutes", type=float, default=25, help="for each network")
    arguments.add_argument("--learning-rate", type=float, default=3e-3)
    experiment = Experiment(arguments.parse_args())
    task, plain = experiment.task, experiment.translate("plain")
    header("system", "epochs", "test BLEU", "gain")
    for title, name, translate in (
        ("alone", "plain", lambda: plain),
        ("with the logits processor", "plain", experiment.guided),
        (
            f"with a beam of {NBEST}",
            "plain",
            lambda: [x[0][0] for x in experiment.long_lists("test")],
        ),
        ("that list, reranked", "plain", experiment.reranked),
        ("with augmentation", "augmented", lambda: experiment.translate("augmented")),
        ("with the attention bias", "biased", lambda: experiment.translate("biased")),
    ):
        if name in experiment.options.networks:
            lines = translate()
            row(
                title,
                f"{experiment.network(name)[2]:.1f}",
                task.bleu(lines),
                task.compare(lines, plain),
            )


if __name__ == "__main__":
    main()
