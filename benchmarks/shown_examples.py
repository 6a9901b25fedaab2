"""Which method's examples help a network most, on dev.

The search is greedy. The loss is that of the references, in nats a subword. An encoder has to learn
to read examples, so it is fine-tuned once, with those of `edit`, and then shown each method's.
"""

from pathlib import Path

import torch
from common import CasedBleu, Task, evenly_spaced, header, parser, preset, row
from torch.nn.functional import cross_entropy

import ebmt_torch
from ebmt_torch.retrieval.example_index import METHODS

NETWORKS = {
    "prompt": [
        "network=HuggingFaceTB/SmolLM2-135M-Instruct",
        "network_chat=false",
        "network_examples=3",
    ],
    "encoder": ["network=google-t5/t5-small", "network_examples=1", "finetune.steps=500"],
}
SENTENCES_PER_BATCH = 8


@torch.no_grad()
def loss_on(model, corpus):
    maker = model.components["network"].maker(model.foundation)
    inputs, outputs = maker.of_pairs(corpus.sources, corpus.targets, {})
    total = 0.0
    for start in range(0, len(inputs), SENTENCES_PER_BATCH):
        rows = slice(start, start + SENTENCES_PER_BATCH)
        logits = maker.alphabet.network.logits(inputs[rows], outputs[rows]).float()
        wanted = torch.tensor([x for output in outputs[rows] for x in output], device=logits.device)
        total += cross_entropy(logits, wanted, reduction="sum").item()
    return total / sum(map(len, outputs))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="for the checkpoints")
    arguments.add_argument("--corpus", default="law-en-fr")
    arguments.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    arguments.add_argument("--sentences", type=int, default=100)
    options = arguments.parse_args()
    task = Task(options.data / options.corpus, options.device)
    dev = evenly_spaced(task.test("dev"), options.sentences)
    header("examples in", "method", "loss", "BLEU")
    for name in options.networks:
        if not (folder := options.folder / f"{options.corpus}-{name}").exists():
            config = preset(
                "network_alone", "network_beam=1", "finetune.patience=0", *NETWORKS[name]
            )
            # Training ends by translating its dev set, which nothing here needs.
            options.folder.mkdir(parents=True, exist_ok=True)
            (one_pair := options.folder / "dev.tsv").write_text(
                f"{dev.sources[0]}\t{dev.targets[0]}\n", "utf-8"
            )
            ebmt_torch.save(task.train(config, dev=str(one_pair)).model, folder)
        model = ebmt_torch.load(folder, options.device)
        config = model.components["network"].config
        for method in METHODS:
            config.network_example_method = method
            bleu = CasedBleu(dev.references)(model.translate(dev.sources))
            row(name, f"`{method}`", f"{loss_on(model, dev):.3f}", bleu)


if __name__ == "__main__":
    main()
