import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ebmt_torch.components.batch import Candidates
from ebmt_torch.text.normalize import convert_script
from tests.interface import NBSP
from tests.toy import UNSEEN, batch_of, config_of, toy_pairs, train


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("Print the archive?", f"Imprimer l’archive{NBSP}?"),
        ("Open the page “%s”", f"Ouvrir la page «{NBSP}%s{NBSP}»"),
        ("Size of the page: 7,250 bytes", f"Taille de la page{NBSP}: 7{NBSP}250 octets"),
        ("Size of the page: 2.5 bytes", f"Taille de la page{NBSP}: 2,5 octets"),
        ("Open Python 3.11", "Ouvrir Python 3.11"),
        ("PRINT THE ARCHIVE", "IMPRIMER L’ARCHIVE"),
        ("DELETE the page", "SUPPRIMER la page"),
        ("Open the page May 3, 2031", "Ouvrir la page 3 mai 2031"),
        ("Open the page 1 August", "Ouvrir la page 1er août"),
        ("Open the page HH:MM", "Ouvrir la page HH:MM"),
        ("<", "<"),
        ("Open the widgetry", "Ouvrir le widgetry"),
        ("Open the file --all", "Ouvrir le fichier --all"),
        ("Open the <b>local</b> file", "Ouvrir le fichier <b>local</b>"),
        ("<i>Open <0>the local</0> page</i><br/>", "<i>Ouvrir <0>la page local</0></i><br/>"),
        ("Open **the folder**", "Ouvrir **le dossier**"),
        ("Open the *local* folder", "Ouvrir le dossier *local*"),
        ("Open [the page](a/b.html)", "Ouvrir [la page](a/b.html)"),
        ("Open `the page <https://a.org>`_", "Ouvrir `la page <https://a.org>`_"),
        ("<br/>Open&nbsp;the page", "<br/>Ouvrir&nbsp;la page"),
        ("Sa&ve the page", "&Enregistrer la page"),
        ("Open the _Page", "Ouvrir la _page"),
        (
            "{n, plural, one {# file} other {# files}}",
            "{n, plural, one {# fichier} other {# fichiers}}",
        ),
        (
            "Open {a, select, x {the page} other {{n, plural, =0 {the file} other {# files}}}}",
            "Ouvrir {a, select, x {la page} "
            "other {{n, plural, =0 {le fichier} other {# fichiers}}}}",
        ),
        (
            "{ $n -> [one] the file *[other] { $n } files }",
            "{ $n -> [one] le fichier *[other] { $n } fichiers }",
        ),
    ],
)
def test_french_is_written_as_the_memory_writes_it(french_model, source, expected):
    assert french_model.translate([source]) == [expected]
    assert french_model.nbest([source], 3)[0][0].text == expected
    assert french_model.explain([source])[0]["text"] == expected


@given(
    st.lists(
        st.sampled_from([*"<>*{}&_#[]() ", "<b>", "</b>", "<i>", "</i>", "file ", "Open ", "%s"])
    )
)
@settings(max_examples=40)
def test_no_tag_or_placeholder_is_ever_lost(french_model, pieces):
    source = "".join(pieces)
    (text,) = french_model.translate([source])
    for piece in ("<b>", "</b>", "<i>", "</i>", "%s"):
        assert text.count(piece) == source.count(piece)


def test_case_follows_the_context_and_the_source():
    things = {"tax": "taxe", "sea": "mer", "road": "route", "rule": "règle", "fee": "prime"}
    pairs = [(f"See the {x} of the law", f"Voir la {y} de la loi") for x, y in things.items()] * 2
    pairs += [(f"See the Law on the {x}", f"Voir la Loi sur la {y}") for x, y in things.items()]
    model = train(pairs * 3, config_of("hiero"))
    sources = ["the Law on the road", "the sea of the law"]
    assert model.translate(sources) == ["la Loi sur la route", "la mer de la loi"]


def test_a_colon_is_doubled_only_where_the_source_doubles_it():
    things = {"file": "fichier", "page": "page", "folder": "dossier", "name": "nom"}
    pairs = [(f"{x} example::", f"exemple de {y} ::") for x, y in things.items()]
    pairs += [(f"{x}:", f"{y} :") for x, y in things.items()] + [("size", "taille")]
    model = train(pairs, config_of("hybrid", minus=["joint"]), src="en", tgt="fr")
    assert model.foundation.source_language.tokenize("name::").words == ["name", "::"]
    found = model.translate(["name example:", "size example::"])
    assert found == ["exemple de nom :", "exemple de taille ::"]


def test_turkish_has_its_own_capitals():
    pairs = [("Open the content", "İçeriği aç"), ("Open the light", "Işığı aç")]
    pairs += [("Close the content", "İçeriği kapat"), ("Show the light", "Işığı göster")]
    pairs += [
        ("the content", "içeriği"),
        ("the light", "ışığı"),
        ("Close", "Kapat"),
        ("Show", "Göster"),
    ]
    model = train(pairs * 3, config_of("hiero"), src="en", tgt="tr")
    assert model.translate(["The content", "THE CONTENT", "The light"]) == [
        "İçeriği",
        "İÇERİĞİ",
        "Işığı",
    ]


def test_korean_keeps_its_spaces_and_its_particles():
    verbs, adverbs = (
        {"Delete": "삭제", "Save": "저장", "Open": "열기"},
        {"now": "지금", "again": "다시"},
    )
    pairs = [(f"{x} %s {y}", f"%s을 {adverbs[y]} {verbs[x]}") for x in verbs for y in adverbs]
    pairs += [*verbs.items(), *adverbs.items()] * 4
    model = train([x for x in pairs if x[0] != "Save %s again"], config_of("hiero"), src="en")
    assert model.translate(["Save %d again"]) == ["%d을 다시 저장"]


@pytest.mark.parametrize("code", ["zh-TW", "zh", None])
def test_a_traditional_corpus_gives_traditional_text(code):
    pairs = [(x, convert_script(y, "traditional")) for x, y in toy_pairs()]
    model = train(pairs, config_of("hiero"), tgt=code)
    assert model.translate([UNSEEN[1][0]]) == ["他們今天喜歡書。"]


@pytest.mark.parametrize("name", ["hiero", "hybrid"])
def test_a_symbol_never_becomes_a_word(name):
    model = train([*toy_pairs(), *[("[ tea ]", "前 茶 后")] * 3], config_of(name, minus=["joint"]))
    assert [x.replace(" ", "") for x in model.translate(["[coffee]", "[]"])] == ["[咖啡]", "[]"]


def test_negations_that_appear_or_vanish_are_counted(french_model):
    language, negation = french_model.foundation.target_language, french_model.components.negation
    batch = batch_of(french_model, ["Open the file", "Cannot open the file"])
    texts = ["Ne pas ouvrir", "Ouvrir"] * 2
    ids, sentence = language.encode(list(map(language.tokenize, texts))), torch.tensor([0, 0, 1, 1])
    lost = negation.score_candidates(batch, Candidates(sentence, ids, lambda: texts))
    new = negation.score_words(batch, sentence[ids.owner], ids.values)
    assert lost["lost_negations"].tolist() == [0, 0, 0, 1]
    assert ids.with_values(new["new_negations"]).sum().tolist() == [2, 0, 0, 0]
