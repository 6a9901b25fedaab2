"""Numbers keep their sign and unit, and each script is written by its own rules."""

import pytest

from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.literals import NUMBER
from ebmt_torch.text.writing.case import capitalised, upper
from ebmt_torch.text.writing.typography import Typography
from tests.toy import config_of, train


def translated(pairs, target, *lines):
    config = config_of("hybrid", minus=["joint"])
    return train(pairs, config, src="en", tgt=target).translate(list(lines))


def test_an_example_whose_sides_disagree_on_a_number_is_no_template():
    pairs = [
        ("The box weighs 2 pounds today.", "La boîte pèse 900 grammes aujourd’hui."),
        ("The shop opens at 4 pm on Monday.", "Le magasin ouvre à 16 h le lundi."),
        ("Pay within 10 weeks of the order.", "Payez dans les dix semaines suivant la commande."),
    ]
    lines = (x.replace("2", "7").replace("4", "9").replace("10", "12") for x, _ in pairs)
    box, shop, pay = translated(pairs, "fr", *lines)
    assert "7 pounds" in box
    assert "9 pm" in shop
    assert "12" in pay
    assert not {"900", "grammes", "16", "h", "dix"} & set(f"{box} {shop} {pay}".split())


@pytest.mark.parametrize(
    ("number", "expected"),
    [("-40", "-40"), ("−2.5", "−2,5"), (".75", "0,75"), ("+3", "+3"), ("90 m²", "90 m²")],
)
def test_a_number_keeps_its_sign_and_its_unit(number, expected):
    pairs = [(f"The limit is {n}.", f"La limite est {n}.") for n in (4, 17, 250)]
    assert translated(pairs, "fr", f"The limit is {number}.") == [f"La limite est {expected}."]


@pytest.mark.parametrize("text", ["pages 3-5", "COVID-19", "Ту-154", "see 4.2.1", "the end.5"])
def test_a_hyphen_or_a_point_that_joins_is_no_sign(text):
    tokens = Language(LanguageConfig("en")).tokenize(text)
    pairs = zip(tokens.words, tokens.surfaces, strict=True)
    assert all(surface[0].isdigit() for word, surface in pairs if word == NUMBER)


def test_numbers_are_written_in_the_digits_of_the_memory():
    pairs = [("Room 21 is free.", "कमरा २१ खाली है।"), ("Room 8 is free.", "कमरा ८ खाली है।")]
    assert translated(pairs, "hi", "Room 305 is free.") == ["कमरा ३०५ खाली है।"]


def test_arabic_marks_follow_their_word_with_no_space():
    pairs = [("Is it new?", "هل هو جديد؟"), ("Is it big?", "هل هو كبير؟"), ("small", "صغير")]
    assert translated(pairs, "ar", "Is it small?") == ["هل هو صغير؟"]


def test_a_hebrew_acronym_is_one_word_and_a_quotation_is_not():
    surfaces = Language(LanguageConfig("he")).tokenize('צה"ל אמר ש"הכול בסדר"').surfaces
    assert surfaces == ['צה"ל', "אמר", "ש", '"', "הכול", "בסדר", '"']


def test_greek_keeps_its_accent_only_on_an_initial():
    assert (upper("έξοδος", "el"), capitalised("έξοδος", "el")) == ("ΕΞΟΔΟΣ", "Έξοδος")
    assert upper("προϊόν", "el") == "ΠΡΟΪΟΝ"


def test_soft_hyphens_cut_no_word():
    language = Language(LanguageConfig("en"))
    assert language.tokenize("a doc\u00adu\u00adment") == language.tokenize("a document")


def test_what_clings_to_a_word_stays_there(french_model):
    lines = "Delete the file(s).", "**models.E015**: Open the file.", "Open django.db.Model."
    plural, code, name = french_model.translate(list(lines))
    assert "fichier(s)" in plural
    assert code.startswith("**models.E015**")
    assert "django.db.Model" in name


def test_a_small_corpus_gets_few_subwords():
    words = ["เปิด", "ปิด", "แฟ้ม", "หน้าต่าง", "บันทึก", "รูปภาพ"]
    lines = [a + b + c for a in words for b in words for c in words]
    language = Language(LanguageConfig("th"))
    language.fit_tokenizer(lines)
    assert sum(len(language.tokenize(line)) for line in lines) > 1.3 * len(lines)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("你好, 你是谁?", "你好，你是谁？"),
        ("他来了(很晚).", "他来了（很晚）。"),
        ("Tom,你有1,500元和2.5米", "Tom，你有1,500元和2.5米"),
        ("调用 f(a, b) 吧...", "调用 f(a, b) 吧..."),
    ],
)
def test_a_network_gets_the_full_width_marks_of_the_memory(text, expected):
    typography = Typography.learn_unspaced(["是的，好吗？", "我（他）来（了）。"])
    assert typography.widened(text) == expected
    assert Typography.learn_unspaced(["是的,好吗?"]).widened(text) == text
