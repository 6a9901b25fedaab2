"""The hybrid's speed and test BLEU over beam sizes, as a plot."""

from pathlib import Path

from common import Task, best_of, parser
from matplotlib import pyplot

import ebmt_torch

BEAMS = 1, 2, 4, 8, 12, 24, 48


def main():
    arguments = parser(__doc__)
    arguments.add_argument("checkpoint", help="a hybrid trained on Tatoeba")
    arguments.add_argument(
        "--plot", type=Path, default=Path(__file__).parents[1] / "docs" / "beam.png"
    )
    options = arguments.parse_args()
    task = Task(options.data / "tatoeba-en-zh", options.device)
    model, sources = ebmt_torch.load(options.checkpoint, options.device), task.test().sources
    figure, axes = pyplot.subplots(figsize=(6, 3.4), layout="constrained")
    points = []
    for beam in BEAMS:
        model.config.search.beam, model.config.search.pop_limit = beam, 2 * beam
        lines, seconds = best_of(2, model.translate, sources)  # the first run fills caches
        points.append((len(sources) / seconds, task.bleu(lines)))
        axes.annotate(str(beam), points[-1], xytext=(0, 6), textcoords="offset points", ha="center")
    axes.plot(*zip(*points, strict=True), "o-", label="hybrid, labelled by beam")
    moses = max(map(task.bleu, task.moses().values()))
    axes.axhline(moses, color="grey", linestyle="--", label="best Moses")
    axes.set(xlabel="sentences/s", ylabel="test BLEU")
    axes.margins(0.1)
    axes.legend(loc="center left")
    figure.savefig(options.plot, dpi=110)
    (fast, low), (slow, high) = points[0], points[-1]
    change = f"BLEU goes from {low:.1f} to {high:.1f}, and speed from {fast:.0f} to {slow:.0f}"
    print(f"![From beam {BEAMS[0]} to {BEAMS[-1]}, {change} sentences/s]({options.plot.name})")


if __name__ == "__main__":
    main()
