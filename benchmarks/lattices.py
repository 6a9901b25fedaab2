"""`Lattice` against OpenFst, on the hybrid's own lattices for 1,000 test sentences."""

from pathlib import Path

import kaldifst
import pywrapfst
import torch
from common import Task, best_of, header, parser, preset, row

from ebmt_torch import Lattice

COUNT, RUNS = 1000, 5


def compiled(text, arc_type):
    """Sorted, which lets OpenFst take its fastest way through an acyclic graph."""
    compiler = pywrapfst.Compiler(arc_type=arc_type)
    compiler.write(text)
    return compiler.compile().topsort()


def best_by_kaldifst(automata):
    paths = map(kaldifst.shortest_path, automata)
    return [-kaldifst.get_linear_symbol_sequence(path)[3].value for path in paths]


def best_by_pynini(automata):
    """It is not asked for the scores, or for the labels."""
    return [pywrapfst.shortestpath(automaton) for automaton in automata]


def totals_by_pynini(automata):
    return [-float(pywrapfst.shortestdistance(x, reverse=True)[x.start()]) for x in automata]


def compare(lattice):
    texts = lattice.to_openfst(offset=1)
    small = [kaldifst.compile(compiled(text, "standard").print()) for text in texts]
    tropical, log = ([compiled(text, kind) for text in texts] for kind in ("standard", "log"))
    sorting = best_of(RUNS, Lattice.from_arcs, *lattice.arcs)[1]
    size = f"{len(lattice.scores) / len(lattice):,.0f}"

    (best, _), ours = best_of(RUNS, lattice.viterbi)
    expected, by_kaldifst = best_of(RUNS, best_by_kaldifst, small)
    theirs = min(by_kaldifst, best_of(RUNS, best_by_pynini, tropical)[1])
    gap = (best.cpu() - torch.tensor(expected)).abs().max()
    row(size, "best path", f"{gap:.0e}", f"{theirs / ours:.1f}", f"{theirs / (ours + sorting):.1f}")

    totals, ours = best_of(RUNS, lattice.log_partition)
    expected, by_pynini = best_of(RUNS, totals_by_pynini, log)
    gap = (totals.cpu() - torch.tensor(expected)).abs().max()
    # Most of pynini's time goes on a Python object for each state. The best path is less work.
    for name, seconds in (("", by_pynini), (", against OpenFst's best path", theirs)):
        ratios = f"{seconds / ours:.1f}", f"{seconds / (ours + sorting):.1f}"
        row(size, f"log partition{name}", "" if name else f"{gap:.0e}", *ratios)


@torch.no_grad()
def main():
    arguments = parser(__doc__)
    arguments.add_argument("checkpoint", type=Path, help="of the hybrid; trained if it is missing")
    options = arguments.parse_args()
    task = Task(options.data / "tatoeba-en-zh", options.device)
    model = task.kept(options.checkpoint, preset("hybrid"))
    lines = [x for x in task.test().sources if len(model.engine.segment([x])[0]) == 1][:COUNT]
    header("arcs a lattice", "result", "largest difference", "times as fast", "with `from_arcs`")
    for edges in (50, 500):
        compare(model.lattice(lines, edges))


if __name__ == "__main__":
    main()
