"""Time and memory to train, tune and translate with one system, from an empty cache."""

import torch
from common import Task, header, parser, peak_gigabytes, preset, row, timed


def main():
    arguments = parser(__doc__)
    arguments.add_argument("model")
    arguments.add_argument("--corpus", default="tatoeba-en-zh")
    options = arguments.parse_args()
    task = Task(options.data / options.corpus, options.device)
    trained, training = timed(lambda: task.train(preset(options.model), cached=False))
    lines, decoding = timed(trained.model.translate, task.test().sources)
    header("model", "threads", "train and tune, s", "peak GB", "sentences/s", "BLEU")
    costs = round(training), peak_gigabytes(), round(len(lines) / decoding)
    row(options.model, torch.get_num_threads(), *costs, task.bleu(lines))


if __name__ == "__main__":
    main()
