"""`ebmt prompts`: how much of a reference a prompt holds, its time, and what a network gains."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from common import CasedBleu, Task, evenly_spaced, header, parser, preset, row, timed

from ebmt_torch import neural
from ebmt_torch.models.pretrained.hub import Pinned, open_tokenizer
from ebmt_torch.neural.backbone.prompts import chat_ids
from ebmt_torch.ops.devices import fastest_dtype

NETWORK = "HuggingFaceTB/SmolLM2-135M-Instruct"
BM25 = "three examples by BM25", {"examples": 3, "method": "bm25", "hints": False, "draft": False}
SETTINGS = {
    BM25[0]: BM25[1],
    "the examples alone": {"hints": False, "draft": False},
    "without hints": {"hints": False},
    "without the draft": {"draft": False},
    "the default": {},
}
PROMPTS_PER_BATCH = 20


def words(text):
    return re.findall(r"\w+", text.lower())


def share_held(chats, references):
    """Of the references' words, each as often as it occurs."""
    held = []
    for messages, reference in zip(chats, references, strict=True):
        shown = set(words(" ".join(message["content"] for message in messages)))
        held += [word in shown for word in words(reference)]
    return 100 * sum(held) / len(held)


@torch.no_grad()
def answers(network, tokenizer, chats, sources):
    """Greedy, and only the first line. None may be over 2.5 times as long as its source."""
    rows = [chat_ids(tokenizer, messages) for messages in chats]
    limits = [5 * len(tokenizer.encode(source)) // 2 + 10 for source in sources]
    order, texts = sorted(range(len(rows)), key=limits.__getitem__), {}
    for start in range(0, len(order), PROMPTS_PER_BATCH):
        part = order[start : start + PROMPTS_PER_BATCH]
        ids = {"input_ids": [rows[at] for at in part]}
        batch = tokenizer.pad(ids, padding_side="left", return_tensors="pt").to(network.device)
        found = network.generate(**batch, do_sample=False, max_new_tokens=limits[part[-1]])
        for at, new in zip(part, found[:, batch["input_ids"].shape[1] :], strict=True):
            text = tokenizer.decode(new[: limits[at]], skip_special_tokens=True)
            texts[at] = text.strip().partition("\n")[0]
    return [texts[at] for at in range(len(rows))]


def seconds_of(verb, checkpoint, lines):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "in.txt")).write_text("".join(f"{x}\n" for x in lines), "utf-8")
        keys = f"checkpoint={checkpoint}", f"input={path}", f"output={folder}/out"
        return timed(subprocess.check_call, [sys.executable, "-m", "ebmt_torch", verb, *keys])[1]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("checkpoint", type=Path, help="of the hybrid; trained if it is missing")
    arguments.add_argument("--part", default="test", choices=["dev", "test"])
    arguments.add_argument("--answered", type=int, default=100, help="sentences for the network")
    arguments.add_argument("--network", default=NETWORK)
    options = arguments.parse_args()
    task = Task(options.data / "law-en-fr", options.device)
    model, test = task.kept(options.checkpoint, preset("hybrid")), task.test(options.part)
    tokenizer = open_tokenizer(options.network)
    header("prompt", "the reference's words that it holds", "tokens")
    for name, keys in SETTINGS.items():
        chats = neural.prompts(model, test.sources, **keys)
        length = sum(len(chat_ids(tokenizer, messages)) for messages in chats) / len(chats)
        row(name, f"{share_held(chats, test.targets):.1f}%", f"{length:.0f}")
    if not options.answered:
        return

    times = [seconds_of(x, options.checkpoint, test.sources) for x in ("prompts", "translate")]
    some = evenly_spaced(test, options.answered)
    network = Pinned.of(options.network).open()[0].to(model.device, fastest_dtype(model.device))
    bleu, baseline = CasedBleu(some.references), None
    header("translator", "BLEU", "gain")
    for name, keys in (BM25, ("the default prompt", {})):
        lines = answers(
            network, tokenizer, neural.prompts(model, some.sources, **keys), some.sources
        )
        baseline = baseline or lines
        row(f"the network, with {name}", bleu(lines), bleu.compare(lines, baseline))
        for source, line in list(zip(some.sources, lines, strict=True))[:5]:
            print(source, line, sep="\n", file=sys.stderr)
    row("the draft itself", bleu(model.translate(some.sources)), "")
    print(f"\n`ebmt prompts` takes {times[0] / times[1]:.2f} times as long as `ebmt translate`.")


if __name__ == "__main__":
    main()
