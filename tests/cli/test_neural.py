import json
from pathlib import Path

import pytest

from tests.toy import UNSEEN, toy_pairs, write_tsv


def test_rerank_tunes_and_then_applies_its_weights(ebmt):
    for name, pairs in (("dev", toy_pairs()[:40]), ("test", UNSEEN)):
        rows = [
            (f"{number} ||| {text} ||| nmt= {score} ||| {score}",)
            for number, (_, target) in enumerate(pairs)
            for text, score in ((target[::-1], -1), (target, -2))
        ]
        write_tsv(Path(f"{name}.nbest"), rows)
        for side, lines in zip(("src", "ref"), zip(*pairs, strict=True), strict=True):
            write_tsv(Path(f"{name}.{side}"), zip(lines))
    command = "rerank", "checkpoint=model", "weights=w.json"
    ebmt(*command, "input=dev.nbest", "source=dev.src", "references=dev.ref")
    assert {"lm", "list_nmt", "aligner_source"} <= json.loads(Path("w.json").read_text()).keys()
    assert ebmt(*command, "input=test.nbest", "source=test.src").out == Path("test.ref").read_text(
        "utf-8"
    )
    assert " lm= -" in ebmt(*command, "input=test.nbest", "source=test.src", "format=nbest").out
    with pytest.raises(SystemExit, match="source=FILE"):
        ebmt(*command, "input=test.nbest")
    with pytest.raises(SystemExit, match=r"test\.src has 2 lines"):
        ebmt(*command, "input=dev.nbest", "source=test.src")


def test_augment_writes_a_corpus_or_sources(ebmt):
    assert ebmt("augment", "checkpoint=model", "pairs=false", stdin="I like tea.\n").out == (
        "I like tea. @@@ 我喜欢茶。\n"
    )
    out = ebmt("augment", "checkpoint=model", stdin="I like tea.\t我喜欢茶。\n").out
    assert out == "I like tea. @@@ 我今天喜欢茶。\t我喜欢茶。\n"
