import math
from itertools import product

import pytest
import torch

from ebmt_torch.models.alignment.hmm import MAX_JUMP, Trellis
from ebmt_torch.ops.ragged import length_mask

SIZES = [(3, 4), (1, 2), (3, 1), (2, 3)]


def enumerate_paths(emit, stay, jumps, hidden, length):
    """Each alignment (0 is the empty word), its probability and its jumps."""
    for path in product(range(hidden + 1), repeat=length):
        prob, place, widths = 1.0, 0, []
        for j, state in enumerate(path):
            if state:
                total = sum(jumps[MAX_JUMP + other - place] for other in range(1, hidden + 1))
                widths.append(MAX_JUMP + state - place)
                prob, place = prob * jumps[widths[-1]] / total * emit[state - 1][j], state
            else:
                prob *= stay[j]
        yield path, prob * jumps[MAX_JUMP + hidden + 1 - place], widths


def test_all_three_programs_equal_enumeration(device):
    hidden, lengths = torch.tensor(SIZES, device=device).T
    inside = length_mask(hidden, 3)[:, :, None] & length_mask(lengths, 4)[:, None]
    emit, stay = torch.rand(4, 3, 4, device=device) * inside, torch.rand(4, 4, device=device) / 4
    jumps = torch.rand(2 * MAX_JUMP + 1, device=device)
    trellis = Trellis.build(emit.permute(1, 2, 0), stay.T, jumps, hidden, lengths)
    links, counts = torch.zeros_like(emit), torch.zeros_like(jumps)
    for row, sizes in enumerate(SIZES):
        paths = list(
            enumerate_paths(emit[row].tolist(), stay[row].tolist(), jumps.tolist(), *sizes)
        )
        total = sum(prob for _, prob, _ in paths)
        assert float(trellis.log_likelihood()[row]) == pytest.approx(math.log(total), abs=1e-4)
        best = max(paths, key=lambda path: path[1])[0]
        assert trellis.best_path()[row, : sizes[1]].tolist() == [state - 1 for state in best]
        for path, prob, widths in paths:
            for j, state in enumerate(path):
                links[row, state - 1, j] += (state > 0) * prob / total
            for width in widths:
                counts[width] += prob / total
    torch.testing.assert_close(trellis.posteriors(), (links.permute(1, 2, 0), counts))
