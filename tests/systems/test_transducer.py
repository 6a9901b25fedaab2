import pytest
import torch

import ebmt_torch
from ebmt_torch.components.clauses.transduction import Transduction
from ebmt_torch.models.transducers.word_transducers import WordTransducers
from ebmt_torch.search.chart import build_chart
from ebmt_torch.search.decoder import decode
from ebmt_torch.search.options import FINISHED, PHRASE, Options
from tests.chinese import UNSEEN, chinese_pairs, clause_columns
from tests.devices import Watcher
from tests.search.exhaustive import NO_PRUNING
from tests.toy import batch_of, config_of, random_rows, train

SOURCES, TARGETS = map(list, zip(*UNSEEN, strict=True))


def config(**clauses):
    """Its rules are single words, so only a clause can reorder."""
    return config_of("transducer", clauses=clauses, rules={"max_gaps": 0, "max_phrase": 1})


@pytest.mark.parametrize("mode", ["optional", "forced"])
@pytest.mark.parametrize("parts", ["both", "transducer", "hiero"])
def test_the_antecedent_comes_first(mode, parts, device):
    model = train(chinese_pairs(), config(mode=mode, parts=parts), device=device)
    for (best, *others), target in zip(model.nbest(SOURCES, 20), TARGETS, strict=True):
        assert best.text.replace(" the ", " ") == target.replace(" the ", " ")
        assert best.features["clauses"] == best.features["antecedent_first"] == 1
        assert mode == "optional" or all(other.features["clauses"] for other in others)
    assert model.translate(["妈妈需要Zed。"]) == ["Mother needed Zed."]
    assert "Zed" in model.translate(["我们需要妈妈" + "和Zed" * 15 + "买的苹果。"])[0]


def test_without_clauses_it_does_not():
    (output,) = train(chinese_pairs(), config(mode="off")).translate(SOURCES[:1])
    assert output.index("apples") > output.index("bought")


def test_labelled_clauses_are_used_when_given(tmp_path):
    (tmp_path / "labels").write_text("\n".join(clause_columns()), encoding="utf-8")
    given = train(chinese_pairs(), config(), clauses=str(tmp_path / "labels"))
    projected = train(chinese_pairs(), config())
    assert (
        len({len(m.components.clauses.finder.model.linear.weight) for m in (given, projected)}) == 2
    )
    assert given.nbest(SOURCES, 1)[0][0].features["antecedent_first"] == 1


def test_no_tensor_is_made_on_the_default_device(tmp_path):
    with torch.device("meta"), Watcher():
        ebmt_torch.save(train(chinese_pairs(), config_of("transducer"), UNSEEN, rounds=1), tmp_path)
        assert ebmt_torch.load(tmp_path, "cpu").translate(SOURCES) == TARGETS


def test_transducers_learn_to_reverse_strings_longer_than_any_seen():
    rows = [list(dict.fromkeys(row)) for row in random_rows(300, 4, "bcdfghjk", 2)]
    pairs = [(" ".join(row), " ".join(2 * word for word in row[::-1])) for row in rows]
    model = train(
        pairs,
        config(),
        src="xx",
        tgt="yy",
        src_tokenizer="pretokenized",
        tgt_tokenizer="pretokenized",
    )
    corpus = model.foundation.examples[torch.arange(len(pairs))]
    transducers = WordTransducers()
    transducers.fit(corpus.source, corpus.target, 14, None)

    batch = batch_of(model, ["b c d f g h j"])
    inputs, words = batch.ids, model.components.rules.options(batch, batch.phrases([]))
    search = Transduction(inputs, transducers, model.foundation.lexicon, model.weights, 4)
    options = search.options(words, 7 - inputs.rank)
    whole = (options.kinds[:, 0] == FINISHED) & (options.spans[:, 0].diff()[:, 0] == 7)
    kinds = options.kinds.clone()
    kinds[whole, 0] = PHRASE
    forest = build_chart(inputs, Options(*list(vars(options).values())[:4], kinds))
    (best,) = decode(
        forest, model.weights, model.engine.state_scorers(), NO_PRUNING, 1
    ).outputs.tolist()
    assert [model.foundation.target_language.vocabulary.words[w] for w in best] == [
        2 * w for w in "jhgfdcb"
    ]
