import pytest
import torch

from ebmt_torch.systems import engine
from tests.devices import Watcher, threads
from tests.toy import config_of, toy_pairs, train

LINES = [f"{source[:-1]} today {n}!" for n, (source, _) in enumerate(toy_pairs()[::9])]


@pytest.fixture(scope="module")
def model():
    return train(toy_pairs(), config_of("hybrid", {"joint.epochs": 1}, batch_tokens=30))


@pytest.fixture
def sizes(monkeypatch):
    """Of the batches that were searched. One of more than `sizes[0]` sentences fails."""
    seen, search = [100], engine.Engine._search

    def limited(self, batch, k):
        if len(batch) > seen[0]:
            raise torch.OutOfMemoryError("CUDA out of memory")
        seen.append(len(batch))
        return search(self, batch, k)

    monkeypatch.setattr(engine.Engine, "_search", limited)
    return seen


def texts(model, lines):
    return [[option.text for option in options] for options in model.nbest(lines, 5)]


def test_lists_depend_on_neither_the_batch_nor_the_threads(model):
    alone = [texts(model, [line])[0] for line in LINES]
    with threads(3):
        assert texts(model, LINES) == texts(model, LINES[::-1])[::-1] == alone


def test_free_memory_sets_the_batch_and_a_batch_too_large_is_halved(model, sizes, monkeypatch):
    expected = texts(model, LINES)
    assert max(sizes[1:]) < 6
    monkeypatch.setattr(engine, "free_bytes", lambda _: 1 << 33)
    for room, batches in ((100, [len(LINES)]), (len(LINES) // 3, [5, 6, 6, 6])):
        sizes[:] = [room]
        assert texts(model, LINES) == expected
        assert sizes[1:] == batches
    sizes[:] = [0]
    with pytest.raises(torch.OutOfMemoryError):
        model.translate(LINES)


def test_operators_do_not_grow_with_the_batch(model, monkeypatch):
    monkeypatch.setattr(engine, "free_bytes", lambda _: 1 << 33)
    counts = []
    for lines in (LINES[:1], LINES[:1], LINES[:1] * 50):
        with Watcher() as watcher:
            model.translate(lines)
        counts.append((watcher.calls, watcher.host_reads))
    assert all(many < 1.1 * one for one, many in zip(*counts[1:], strict=True))
