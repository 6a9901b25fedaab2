import threading

import pytest
import torch

from benchmarks.gpu.reads import counted
from ebmt_torch.ops import growth
from ebmt_torch.systems import engine
from tests.devices import threads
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
    monkeypatch.setattr(growth, "free_bytes", lambda _: 1 << 37)
    for room, batches in ((100, [len(LINES)]), (len(LINES) // 3, [5, 6, 6, 6])):
        sizes[:] = [room]
        assert texts(model, LINES) == expected
        assert sizes[1:] == batches
    sizes[:] = [0]
    with pytest.raises(torch.OutOfMemoryError):
        model.translate(LINES)


def test_operators_do_not_grow_with_the_batch(model, monkeypatch):
    monkeypatch.setattr(growth, "free_bytes", lambda _: 1 << 37)
    counts = []
    for lines in (LINES[:1], LINES[:1], LINES[:1] * 20):
        with counted() as count:
            model.translate(lines)
        counts.append((count.operators, count.reads))
    assert all(many < 1.1 * one for one, many in zip(*counts[1:], strict=True))


def test_text_is_handled_while_the_gpu_searches_another_chunk(model, monkeypatch):
    expected, segment, search = texts(model, LINES), engine.Engine.segment, engine.Engine._search
    searching, cut_meanwhile, first = threading.Event(), threading.Event(), threading.Lock()

    def late_segment(self, lines):
        if not first.acquire(blocking=False):
            assert searching.wait(30)
            cut_meanwhile.set()
        return segment(self, lines)

    def slow_search(self, batch, k):
        searching.set()
        assert cut_meanwhile.wait(30)
        return search(self, batch, k)

    monkeypatch.setattr(growth, "free_bytes", lambda _: 1 << 32)
    monkeypatch.setattr(engine.Engine, "segment", late_segment)
    monkeypatch.setattr(engine.Engine, "_search", slow_search)
    assert texts(model, LINES) == expected


@pytest.mark.parametrize("fill_gpu", [True, False])
def test_fill_gpu_decides_the_batches_of_training_too(fill_gpu, monkeypatch):
    monkeypatch.setattr("ebmt_torch.models.alignment.batch._CELLS_PER_BATCH", 200)
    counts = []
    for free in (None, 1 << 37):
        monkeypatch.setattr(growth, "free_bytes", lambda _, free=free: free)
        with counted() as count:
            train(toy_pairs(), config_of("word", fill_gpu=fill_gpu))
        counts.append(count.operators)
    assert counts[1] < counts[0] / 2 if fill_gpu else counts[1] == counts[0]
