"""The models that come with the package, from Python and inside the translators."""

from itertools import product

import pytest
import torch

import ebmt_torch
from ebmt_torch import EbmtError, VoiceClassifier, pretrained
from ebmt_torch.components.clauses import character_tags, characters
from ebmt_torch.components.clauses.words import spans_in_words
from ebmt_torch.io.shipped import FOLDER
from tests.chinese import chinese_pairs
from tests.japanese import japanese_pairs
from tests.toy import config_of, train

CLAUSES = [
    "[我昨天买的书]很有意思。",
    "[他说的话]我听不懂。",
    "警察抓住了[偷钱包的小偷]。",
    "警察抓住了[偷錢包的小偷]。",
    "这是我的书。",
    "我是昨天来的。",
    "",
]


def without_brackets(text):
    return text.replace("[", "").replace("]", "")


@pytest.fixture(scope="module")
def clauses():
    return pretrained("clauses", "cpu")


@pytest.fixture(scope="module")
def voice():
    return pretrained("voice", "cpu")


def test_they_are_small_and_each_has_a_card():
    files = sorted(FOLDER.glob("*.safetensors"))
    assert [path.stem for path in files] == ["clauses", "voice"]
    assert sum(path.stat().st_size for path in files) < 10_000_000
    assert all(path.with_suffix(".md").is_file() for path in files)


@pytest.mark.parametrize(
    ("sentence", "expected"),
    [
        ("辛い物は食べれない。", "potential"),
        ("今日は外に出れない。", "potential"),
        ("砂糖を入れる。", "other"),
        ("傘を忘れた。", "other"),
        ("社長はもう帰られました", "other"),
        ("社長は警察に逮捕されました。", "passive"),
        ("リンゴは私に食べられた", "passive"),
        ("私はリンゴが食べられますか", "potential"),
        ("よく食べられるね、そんなに。", "potential"),
        ("家を壊さないといけない。", "other"),
        ("雨が降った。" * 400 + "彼に叱られた。", "passive"),
    ],
    ids=lambda text: text[-15:],
)
def test_the_voice_of_the_main_predicate(voice, sentence, expected):
    assert voice.predict([sentence])[0].startswith(expected)
    classifier = VoiceClassifier.pretrained()
    assert torch.allclose(classifier([sentence]).exp(), voice([sentence]), atol=1e-5)


def test_the_voice_of_every_predicate(voice):
    lines = ["雨に降られて困った", "", "彼によって書かれた本は読めない。もう寝る。"]
    predicates = voice.predicates(lines)
    assert [[(each.text, each.voice) for each in row] for row in predicates] == [
        [("降られて", "passive"), ("困った", "other")],
        [],
        [("書かれた", "passive"), ("読めない", "potential"), ("寝る", "other")],
    ]
    assert all(lines[2][each.start : each.end] == each.text for each in predicates[2])


def test_clauses_in_raw_text(clauses):
    assert clauses.predict(list(map(without_brackets, CLAUSES))) == CLAUSES


def test_a_paragraph_gives_what_its_sentences_do(clauses):
    paragraph = "".join(CLAUSES) * 30
    assert clauses.predict([without_brackets(paragraph)]) == [paragraph]


@pytest.mark.parametrize("text", ["的" * 999, "好的,是" * 333, "a的b。" * 99 + "的"])
def test_pieces_are_short_and_leave_out_no_de(text):
    pieces = list(characters.pieces(text))
    assert all(text[start : start + len(piece)] == piece for start, piece in pieces)
    assert all(len(piece) <= 201 for _, piece in pieces)
    assert sum(piece.count("的") for _, piece in pieces) == text.count("的")


def test_a_span_has_the_probability_that_enumeration_gives(monkeypatch):
    monkeypatch.setattr(characters, "_PATHS", 100)
    tagger = characters.CharacterTagger()
    text = "写的书的皮"
    emissions = tagger.emissions(tagger.states(characters.Keys.of([text], "cpu")), [text])
    clause_places = [(0, 1, 3), (0, 1, 4), (0, 1, 5), (0, 3, 5), (1, 3, 5), (2, 3, 5)]
    scores = {None: emissions[0, :, character_tags.OUTSIDE].sum()}
    for start, de, end in clause_places:
        tags = [character_tags.OUTSIDE] * len(text)
        tags[start:end] = character_tags.clause_tags(start, de, end)
        scores[start, de, end] = emissions[0, range(len(text)), tags].sum()
    expected = {}
    for place, prob in zip(scores, torch.stack([*scores.values()]).softmax(0), strict=True):
        if place:
            expected[place[0], place[2]] = expected.get((place[0], place[2]), 0) + prob.item()
    spans, probs = tagger([text])
    found = {(a, b): p for (_, a, b), p in zip(spans.tolist(), probs.tolist(), strict=True) if p}
    assert found == pytest.approx(expected, abs=1e-5)


def test_spans_grow_to_the_words_of_any_tokeniser(clauses):
    sentences = [["你好"], [], ["警察", "抓住", "了偷", "錢包", "的", "小", "偷。"]]
    spans, probs = spans_in_words(clauses.for_raw_text.shipped, sentences)
    assert spans[probs.argmax()].tolist() == [2, 2, 7]


@pytest.mark.parametrize("name", ["voice", "clauses"])
def test_a_saved_copy_is_whole(name, tmp_path):
    lines = ["彼に叱られた。", "我昨天买的书很有意思。"]
    ebmt_torch.save(pretrained(name), tmp_path / "copy")
    assert ebmt_torch.load(tmp_path / "copy").predict(lines) == pretrained(name).predict(lines)


def test_other_models_do_not_ship():
    with pytest.raises(EbmtError, match="only voice and clauses"):
        pretrained("aligner")


@pytest.mark.parametrize(("name", "is_shipped"), list(product(["voice", "clauses"], [True, False])))
def test_a_translator_keeps_a_copy_unless_told_to_learn(name, is_shipped, tmp_path):
    pairs = japanese_pairs() if name == "voice" else chinese_pairs()
    changes = {} if is_shipped else {f"{name}.shipped": False}
    ebmt_torch.save(train(pairs, config_of("transducer", changes)), tmp_path / "model")
    parts = ebmt_torch.load(tmp_path / "model").components
    if name == "voice":
        weights = parts.voice.tagger.classifier.linear.weight.cpu()
        assert torch.equal(weights, VoiceClassifier.pretrained().linear.weight) == is_shipped
    else:
        assert (parts.clauses.finder.shipped is not None) == is_shipped
