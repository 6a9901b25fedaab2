"""Each stage beside its peer: in one run, on the same data, with the same threads on offer."""

from importlib import import_module

import torch
from common import header, parser

STAGES = "decoding", "alignment", "retrieval", "language_model", "crf"

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    arguments.add_argument("--checkpoint", help="a hybrid trained on Tatoeba, to skip its training")
    options = arguments.parse_args()
    threads = f"stage, {torch.get_num_threads()} threads"
    header(threads, "peer", "ours", "theirs", "times as fast", "ours / theirs")
    for stage in options.stages:
        import_module(f"stages.{stage}").run(options)
