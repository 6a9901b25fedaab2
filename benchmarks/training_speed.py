"""An epoch of a network from scratch, beside JoeyNMT with the same sizes and subwords, on a CPU.

Each is warmed up first, which leaves our compiling out. Times are CPU seconds.
"""

import time

import torch
from common import Task, header, parser, preset, row
from peers.joey import Joey

from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.backbone.scratch import ScratchConfig, ScratchNetwork
from ebmt_torch.neural.training import trainer
from ebmt_torch.neural.training.stream import PairStream, batches_by_length, sizes_of

PAIRS = 5000


def seconds_of(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def main():
    options = parser(__doc__).parse_args()
    task = Task(options.data / "multi30k-en-de", "cpu")
    corpus = task.test("train")
    scratch = ScratchNetwork(ScratchConfig(width=128, layers=4, subwords=4000, feed_forward=2))
    scratch.fit([*corpus.sources, *corpus.targets], seed=0)
    network = Network(*scratch.open(), task.source, task.target)
    pairs = network.inputs(corpus.sources[:PAIRS]), network.outputs(corpus.targets[:PAIRS])
    config = preset("transformer").of_component["network"].finetune
    trainer._STEPS_THAT_REPAY_COMPILING = 0

    def ours(epochs):
        config.epochs = epochs
        stream = PairStream.of_rows(pairs)
        trainer.finetune_network(network, stream, config, torch.bfloat16, 0, scratch=scratch)

    ours(0.1)
    seconds = {"ours, bfloat16": seconds_of(ours, 1)}
    joey = Joey(network.model.config)
    batches = batches_by_length(config.batch_tokens, pairs, seed=0)
    for dtype in (torch.bfloat16, torch.float32):
        joey.train(batches[:2], dtype)
        name = str(dtype).removeprefix("torch.")
        seconds[f"JoeyNMT, {name}"] = seconds_of(joey.train, batches, dtype)

    subwords = int(sizes_of(pairs).sum())
    header("trainer", "subwords a second", "ours is so many times as fast")
    for name, spent in seconds.items():
        row(name, f"{subwords / spent:,.0f}", f"{spent / seconds['ours, bfloat16']:.1f}")


if __name__ == "__main__":
    main()
