import copy

import pytest

from ebmt_torch import EbmtError
from ebmt_torch.io.corpus_files import read_terms
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.text.glossary import Glossary
from ebmt_torch.text.language import Language, LanguageConfig
from tests.toy import TRANSLATORS, config_of, toy_pairs, train, write_tsv

TBX_2 = """<?xml version="1.0"?><martif type="TBX"><text><body><termEntry>
<langSet xml:lang="de"><tig><term>Ordner</term></tig></langSet>
<langSet xml:lang="en-US"><tig><term>folder</term></tig></langSet>
<langSet xml:lang="fr"><tig><term>chemise</term><termNote type="administrativeStatus"
>deprecatedTerm-admn-sts</termNote></tig><tig><term>classeur</term></tig><tig><term>répertoire</term
><termNote type="administrativeStatus">preferredTerm-admn-sts</termNote></tig></langSet>
</termEntry></body></text></martif>"""
TBX_3 = (
    TBX_2.replace('martif type="TBX"', 'tbx xmlns="urn:iso:std:iso:30042:ed-2"')
    .replace("martif", "tbx")
    .replace("termEntry", "conceptEntry")
    .replace("langSet", "langSec")
    .replace("tig", "termSec")
)
TBX_DCT = (
    TBX_3.replace('termNote type="administrativeStatus"', "m:administrativeStatus")
    .replace("/termNote", "/m:administrativeStatus")
    .replace("<tbx ", '<tbx xmlns:m="http://www.tbxinfo.net/ns/min" ')
)
TMX = """<tmx version="1.4"><header srclang="fr"/><body><tu><tuv xml:lang="fr"><seg>clé</seg></tuv>
<tuv xml:lang="en"><seg>key</seg></tuv></tu></body></tmx>"""
KEY = [("key", "clé"), ("disk", "disque")]


@pytest.mark.parametrize(
    ("name", "text", "terms"),
    [
        ("a.tbx", TBX_2, [("folder", "répertoire"), ("folder", "classeur")]),
        ("a.xml", TBX_3, [("folder", "répertoire"), ("folder", "classeur")]),
        ("a.tbx", TBX_DCT, [("folder", "répertoire"), ("folder", "classeur")]),
        ("a.tmx", TMX, KEY[:1]),
        ("a.tsv", "K-17\tkey\tclé\nK-18\tdisk\tdisque\n", KEY),
        ("a.csv", 'key,clé,"ask\tAnn"\ndisk,disque,\n', KEY),
        ("a.csv", "Our terms,May\n,\nEnglish term,French term\nkey,clé\ndisk,disque\n", KEY),
        ("a.csv", "Git\nAcme\n", [("Git", ""), ("Acme", "")]),
        ("a.txt", "Acme, Inc.\n\nGit\n", [("Acme, Inc.", ""), ("Git", "")]),
        ("a.tsv", "Git\nfolder\trépertoire\n", [("Git", ""), ("folder", "répertoire")]),
        ("a.tsv", "CO2\tgaz\tchimie\nkey\ttraduction\n", [("CO2", "gaz"), ("key", "traduction")]),
        ("a.tsv", "en\tde\tfr\ndog\tHund\t\ncat\tKatze\tchat\n", [("cat", "chat")]),
        ("a.csv", "French;English\nrépertoire;folder\n", [("folder", "répertoire")]),
    ],
)
def test_each_form_is_read(tmp_path, name, text, terms):
    (tmp_path / name).write_text(text, "utf-8")
    assert read_terms(tmp_path / name, None, Layout("en", "fr")) == terms


def test_a_glossary_whose_columns_are_in_doubt_is_refused(tmp_path):
    path = write_tsv(tmp_path / "a.tsv", [("key", "noun", "clé"), ("save", "verb", "enregistrer")])
    with pytest.raises(EbmtError, match=r"columns=\["):
        read_terms(path, None, Layout("en", "fr"))
    assert read_terms(path, None, Layout("en", "fr", ["1", "3"]))[0] == KEY[0]


def found(code, terms, text):
    glossary = Glossary(terms, Language(LanguageConfig(code)), Language(LanguageConfig("fr")))
    return [(text[x.start : x.end], x.targets[0]) for x in glossary.uses(text)]


def test_terms_that_differ_in_case_stay_apart():
    terms = [("Bill", "Guillaume"), ("bill", "facture")]
    for listed in (terms, terms[::-1]):
        assert found("en", listed, "Bill pays the bill, a BILL") == [*terms, ("BILL", "facture")]


def test_of_overlapping_terms_the_first_and_longest_that_fits_wins():
    terms = [("hard", "a"), ("hard disk", "b"), ("disk drive", "c"), ("HARD DISK DRIVE", "d")]
    for listed in (terms, terms[::-1]):
        assert found("en", listed, "a hard disk drive") == [("hard disk", "b")]
        assert found("en", listed, "hard disks") == [("hard", "a")]


@pytest.mark.parametrize(
    ("code", "term", "within", "alone"),
    [
        ("zh", "国人", "他是中国人。", "国人都知道。"),
        ("ja", "京都", "東京都に住む。", "京都に住む。"),
    ],
)
def test_a_term_matches_only_at_word_edges_where_there_are_no_spaces(code, term, within, alone):
    assert not found(code, [(term, "x")], within)
    assert found(code, [(term, "x")], alone) == [(term, "x")]


def test_a_termbase_without_our_languages_is_refused(tmp_path):
    (tmp_path / "a.tbx").write_text(TBX_2, "utf-8")
    with pytest.raises(EbmtError, match="no term in both en and ja"):
        read_terms(tmp_path / "a.tbx", None, Layout("en", "ja"))


@pytest.mark.parametrize("name", TRANSLATORS)
def test_every_translator_obeys_until_the_glossary_is_taken_off(name, tmp_path):
    model = train(toy_pairs(), config_of(name, {"joint.epochs": 0} if name == "hybrid" else {}))
    lines = ["We need coffee.", "I like tea.", "They like books today."]  # the second is stored
    before = model.translate(lines)
    terms = [("coffee", "摩卡"), ("tea", "茗"), ("books", "")]
    model.use_glossary(write_tsv(tmp_path / "a.tsv", terms))
    assert model.translate(lines) == ["我们需要摩卡。", "我喜欢茗。", "他们今天喜欢books。"]
    assert all("摩卡" in option.text for option in model.nbest(lines[:1], 5)[0])
    model.use_glossary(None)
    assert model.translate(lines) == before


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("Open the folder", "Ouvrir le répertoire"),
        ("Open the FOLDER", "Ouvrir le RÉPERTOIRE"),
        ("Open the local folder", "Ouvrir le Disque C"),  # the longest term wins
        ("Open the file ``folder``", "Ouvrir le fichier ``folder``"),
        ("Open the file os.folder.join", "Ouvrir le fichier os.folder.join"),
        ("Open the disk {disque}", "Ouvrir le Disque {disque}"),
        ("Open the file", "Ouvrir le fichier"),  # FILE is another term, and `fil` no word of it
        ("Save the page", "Enregistrer l’écran"),
        ("Open the <b>folder</b>", "Ouvrir le <b>répertoire</b>"),
    ],
)
def test_a_term_is_written_into_its_sentence(french_model, tmp_path, source, target):
    terms = [("folder", "répertoire"), ("local folder", "Disque C"), ("page", "écran")]
    model = copy.deepcopy(french_model)
    model.use_glossary(
        write_tsv(tmp_path / "a.tsv", [*terms, ("FILE", "FICH"), ("fil", "x"), ("disk", "Disque")])
    )
    assert model.translate([source]) == [target]
