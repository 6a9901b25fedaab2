import pytest

import ebmt_torch
from ebmt_torch.systems.registry import preset_config
from tests.toy import UNSEEN, config_of, toy_pairs, train

SOURCE, TARGET = UNSEEN[1]


def brackets(line):
    subject, verb, *rest = line.removesuffix(".").split()
    when = f"(ADVP {rest.pop()})" if rest[-1] == "today" else ""
    return f"(S (NP {subject}) (VP (V {verb}) (NP {' '.join(rest)}) {when}) (. .))"


def conllu(line):
    words = [*line.removesuffix(".").split(), "."]
    rows = (f"{n}\t{w}\t_\tX\t_\t_\t{2 * (n != 2)}\tdep\t_\t_\n" for n, w in enumerate(words, 1))
    return "".join(rows)


@pytest.mark.parametrize("write", [brackets, conllu])
@pytest.mark.parametrize("kind", ["tree", "hybrid"])
def test_fragments_from_a_file_of_parses_reorder(write, kind, tmp_path, caplog):
    path = tmp_path / "parses"
    path.write_text("\n".join(write(source) for source, _ in toy_pairs()))
    changes = {"trees.parser": "not_installed", "rules": {"max_gaps": 0, "max_phrase": 1}}
    config = config_of(kind, changes, weights={"fragments": 5.0})
    ebmt_torch.save(train(toy_pairs(), config, parses=str(path)), tmp_path / "model")

    model = ebmt_torch.load(tmp_path / "model")
    with pytest.raises(ebmt_torch.EbmtError, match="spacy download not_installed"):
        model.translate([SOURCE])
    path.write_text(write(SOURCE))
    model.use_parses(path)
    (parsed,), (bare,) = model.nbest([SOURCE, "They need Zed."], 1)
    assert (parsed.text, bare.text) == (TARGET, "他们需要Zed。")
    assert parsed.features["fragments"] > bare.features["fragments"] == 0
    assert "No parse was given for 1 sentences" in caplog.text


def test_the_match_score_compares_labels(tmp_path):
    path = tmp_path / "parses"
    path.write_text("\n".join(brackets(source) for source, _ in toy_pairs()))
    model = train(toy_pairs(), preset_config("tree"), parses=str(path))
    scores = []
    for label in ("NP", "PP"):
        path.write_text(brackets(SOURCE).replace("NP", label))
        model.use_parses(path)
        (sentences,) = model.engine.segment([SOURCE])
        labels = model.components.trees(
            model.foundation.source_language.encode(sentences), sentences
        ).labels
        scores.append(labels.features[:, labels.names.index("tree_match")])
    assert scores[0].max() == 0
    assert (scores[0] - scores[1]).max() == 2  # a fragment has two slots at most


def test_only_the_hybrid_goes_without_a_parser():
    pairs = [("ich mag tee", "I like tea")]
    with pytest.raises(ebmt_torch.EbmtError, match="de_core_news_sm is not installed"):
        train(pairs, preset_config("tree"), src="de")
    assert len(train(pairs, preset_config("hybrid"), src="de").components.trees.table) == 0
