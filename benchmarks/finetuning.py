"""What fine-tuning the models behind the features gains over tuning the weights alone."""

import copy

from common import Task, header, parser, preset, row

from ebmt_torch.training.finetuning import finetune, trainable_parts
from ebmt_torch.training.tuning import TuningConfig


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--corpus", default="mixed-ja-zh")
    arguments.add_argument("--epochs", type=int, default=2)
    options = arguments.parse_args()
    task = Task(options.data / options.corpus, options.device)
    tuned = task.train(preset("hybrid", "trees.parser=off", "example_selection=true")).model
    dev, test = task.test("dev"), task.test()
    baseline = tuned.translate(test.sources)
    header("trained further", "dev BLEU", "test BLEU", "gain", "entries that moved")
    row("nothing", task.bleu(tuned.translate(dev.sources), "dev"), task.bleu(baseline), "", "")
    for title, parts in (("the weights", ["weights"]), ("all parts", [])):
        model = copy.deepcopy(tuned)
        finetune(model, dev, TuningConfig(epochs=options.epochs, parts=parts), 0)
        before = trainable_parts(tuned)
        moved = {
            name: sum(
                int((a != b).sum())
                for a, b in zip(part.parameters(), before[name][0].parameters(), strict=True)
            )
            for name, (part, _) in trainable_parts(model).items()
        }
        lines, fitted = model.translate(test.sources), model.translate(dev.sources)
        scores = task.bleu(fitted, "dev"), task.bleu(lines), task.compare(lines, baseline)
        row(title, *scores, ", ".join(f"{name} {n}" for name, n in moved.items() if n))


if __name__ == "__main__":
    main()
