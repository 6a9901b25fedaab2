"""The programs that rebuild the shipped models, on tiny inputs."""

import sys

from ebmt_torch import VoiceClassifier
from ebmt_torch.components.clauses.characters import CharacterTagger
from ebmt_torch.io.tensors import map_state
from recipes import clauses, voice
from tests.networks import saved_encoder

WORDS = [
    ("我", "PRON", "PRP", 2, "nsubj"),
    ("看", "VERB", "VV", 0, "root"),
    ("妈妈", "NOUN", "NN", 4, "nsubj"),
    ("写", "VERB", "VV", 6, "acl:relcl"),
    ("的", "PART", "DEC", 4, "mark"),
    ("书", "NOUN", "NN", 2, "obj"),
]
TREE = "".join(
    f"{number}\t{form}\t_\t{upos}\t{xpos}\t_\t{head}\t{relation}\t_\t_\n"
    for number, (form, upos, xpos, head, relation) in enumerate(WORDS, 1)
)


def run(recipe, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["recipe", *map(str, arguments)])
    recipe.main()


def test_the_student_learns_the_treebanks_clause(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trees.conllu").write_text(f"{TREE}\n" * 10, "utf-8")
    (tmp_path / "text.txt").write_text("妈妈看我写的书。我看书。\n", "utf-8")
    encoder = saved_encoder(tmp_path / "encoder", "我看妈写的书。")
    files = "--treebank", "trees.conllu", "--text", "text.txt", "--output", "student"
    sizes = "--encoder-layer", 2, "--teacher-epochs", 1, "--student-epochs", 40
    run(clauses, monkeypatch, *files, "--encoder", encoder, *sizes)
    student = CharacterTagger()
    student.load_state_dict(map_state(tmp_path / "student"))
    spans, probs = student(["我看妈妈写的书"])
    assert spans[probs.argmax()].tolist() == [0, 2, 7]
    assert probs.max() > 0.9


def test_text_that_overlaps_a_test_sentence_is_not_labelled():
    held_out = ["這是一個很長的句子，它來自測試集。", "我的书"]
    lines = ["据说这是一个很长的句子,它来自测试集。你的书。没有。", "我的书！你的书。"]
    assert clauses.unlabelled_sentences(lines, held_out) == ["你的书。"]


def test_voice_learns_from_text_but_not_from_what_is_held_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.txt").write_text("猫が撫でさせられた。\n彼は泳げる。\n", "utf-8")
    (tmp_path / "test.txt").write_text("彼は 泳げる\tpotential\n", "utf-8")
    sizes = []
    for held_out in ([], ["--held-out", "test.txt"]):
        run(voice, monkeypatch, "--text", "text.txt", "--output", "model", *held_out)
        classifier = VoiceClassifier()
        classifier.load_state_dict(map_state(tmp_path / "model"))
        assert classifier(["犬に噛まれた。"]).argmax() == 0
        sizes.append(len(classifier.linear.index))
    assert sizes[1] < sizes[0]
