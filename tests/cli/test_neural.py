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
    out = ebmt("augment", "checkpoint=model", "method=edit", stdin="I like tea.\t我喜欢茶。\n").out
    assert out == "I like tea. @@@ 我今天喜欢茶。\t我喜欢茶。\n"


def test_every_verb_works_on_a_neural_checkpoint(ebmt, networks):
    write_tsv(Path("dev.tsv"), toy_pairs()[3::11])
    write_tsv(Path("train.tsv"), [x for n, x in enumerate(toy_pairs()) if n % 11 != 3])
    options = "model=neural", f"model.network={networks('marian')}", "model.joint.epochs=0"
    options += "data.train=train.tsv", "data.dev=dev.tsv", "model.trees.parser=off"
    options += "tuning.min_sentences=2", "tuning.rounds=1", "checkpoint=sweep"
    ebmt("train", "--multirun", *options, "model.network_beam=1,2")
    runs = [json.loads(x.read_text()) for x in sorted(Path("sweep").glob("*/metrics.json"))]
    assert "tuning" not in runs[1]["computed_stages"]
    assert "final tuning" in runs[1]["computed_stages"]

    model, (source, target) = "checkpoint=sweep/1", UNSEEN[0]
    assert json.loads(ebmt("evaluate", model, "data.test=test.tsv", "format=json").out)["BLEU"] > 99
    record = json.loads(ebmt("translate", model, "format=jsonl", stdin=source).out)
    assert (record["text"], record["features"]["network"] < 0) == (target, True)
    assert "hybrid_loss" in ebmt("translate", model, "nbest=2", stdin=source).out
    assert "network" in ebmt("translate", model, "format=html", stdin=source).out
    ebmt("add", model, stdin="We need 2 cocoas.\t我们需要2杯可可。\n")
    assert ebmt("translate", model, stdin="We need 5 cocoas.").out == "我们需要5杯可可。\n"
    write_tsv(Path("terms.tsv"), [("coffee", "摩卡")])
    entry = f'msgid "{source}"\nmsgstr ""\n'
    filled = ebmt("translate", model, "format=po", "glossary=terms.tsv", stdin=entry).out
    assert 'msgstr "我们需要摩卡。"' in filled
