import os
import re
import shutil
import subprocess

import polib
import pytest
from polib import POEntry

import ebmt_torch
from ebmt_torch.cli import main
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.corpus_files import read_corpus, stream_pairs
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.pairs import Pairs
from tests.interface import NBSP, catalogue, interface_pairs
from tests.toy import write_tsv

RUSSIAN = "nplurals=3; plural=(n%10==1 && n%100!=11 ? 0 : n%10>=2 && n%10<=4 && (n%100<10 || n%100>=20) ? 1 : 2);"  # noqa: E501


def plural(one, many, *forms, flags=("c-format",)):
    return POEntry(
        msgid=one, msgid_plural=many, msgstr_plural=dict(enumerate(forms)), flags=[*flags]
    )


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")
    return path


def forms(path):
    if shutil.which("msgfmt"):
        subprocess.run(["msgfmt", "-c", "-f", "-o", os.devnull, path], check=True)
    return [list(x.msgstr_plural.values()) or x.msgstr for x in polib.pofile(path)]


def fill(model, folder, *entries, language="fr", **header):
    path = write(folder / "in.po", catalogue(language, *entries, **header))
    main(["translate", f"checkpoint={model}", f"input={path}", f"output={path}"])
    return forms(path)


@pytest.fixture(scope="module")
def french(french_model, tmp_path_factory):
    ebmt_torch.save(french_model, folder := tmp_path_factory.mktemp("french"))
    return folder


@pytest.fixture(scope="module")
def russian(tmp_path_factory):
    folder = tmp_path_factory.mktemp("russian")
    entries = [
        plural("%d table", "%d tables", "%d таблица", "%d таблицы", "%d таблиц"),
        plural("%d row", "%d rows", "%d строка", "%d строки", "%d строк"),
        plural("Save %d row", "Save %d rows", *(f"Сохранить %d строк{x}" for x in ("у", "и", ""))),
        POEntry(msgctxt="verb", msgid="Print", msgstr="Печатать"),
        POEntry(msgctxt="noun", msgid="Print", msgstr="Печать"),
        POEntry(msgid="_Copy", msgstr="Ко_пировать"),
        POEntry(msgid="One line,\n  and another\n", msgstr="Раз,\n\tи два\n"),
        POEntry(msgid="Hello %s", msgstr="Привет", flags=["c-format"]),
    ]
    write(folder / "po/ru/a.po", catalogue("ru", *entries[:3], plurals=RUSSIAN))
    write(folder / "po/ru/b.po", catalogue("ru", *entries[3:], plurals=RUSSIAN))
    write(folder / "po/de.po", catalogue("de", POEntry(msgid="Print", msgstr="Drucken")))
    settings = "model=hiero", "data.src=en", "data.tgt=ru", "cache=false"
    main(["train", f"data.train={folder}/po", f"checkpoint={folder}/model", *settings])
    return folder / "model"


def test_stored_entries_come_back_with_their_forms_contexts_keys_and_breaks(russian, tmp_path):
    sources = "_Copy", "Copy", "One line,\n  and another\n"
    entries = [plural("%d row", "%d rows", "", "", ""), *(POEntry(msgid=x) for x in sources)]
    entries += [POEntry(msgid="Print", msgctxt=x) for x in ("verb", "noun")]
    assert fill(russian, tmp_path, *entries, language="ru_RU", plurals=RUSSIAN) == [
        ["%d строка", "%d строки", "%d строк"],
        *("Ко_пировать", "Копировать", "Раз,\n\tи два\n", "Печатать", "Печать"),
    ]


def test_each_form_of_a_new_entry_shows_the_number_and_agrees_with_it(russian, tmp_path):
    entry = plural("One table", "%u tables", "", "")
    assert fill(russian, tmp_path, entry, language="ru", plurals=RUSSIAN) == [
        ["%u таблица", "%u таблицы", "%u таблиц"]
    ]


def test_a_template_gets_the_plural_rule_of_its_language(russian, tmp_path):
    entry, rule = plural("%d table", "%d tables", "", ""), "nplurals=INTEGER; plural=EXPRESSION;"
    assert fill(russian, tmp_path, entry, language="", plurals=rule)[0][2] == "%d таблиц"


def test_a_stored_translation_that_would_break_the_program_is_not_used(russian, tmp_path):
    (text,) = fill(russian, tmp_path, POEntry(msgid="Hello %s", flags=["c-format"]), language="ru")
    assert text.count("%s") == 1


def test_an_entry_that_cannot_pass_the_check_stays_empty(french, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(
        Translator, "nbest", lambda _, lines, n: [[Translation("x" * bool(x))] for x in lines]
    )
    entries = POEntry(msgid="Open %s", flags=["c-format"]), POEntry(msgid="Open")
    assert fill(french, tmp_path, *entries) == ["", "x"]
    assert "left empty, as the translation lacks %s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "source", "expected"),
    [
        ("c-format", "Open the file % 5d", "Ouvrir le fichier % 5d"),
        ("qt-format", "Open the file %12", "Ouvrir le fichier %12"),
        ("c-format", "Open the page:\t%s\n", f"Ouvrir la page{NBSP}:\t%s\n"),
        ("c-format", "Print the\narchive", "Imprimer\nl’archive"),
        ("c-format", " Open the page\nSave the file ", " Ouvrir la page\nEnregistrer le fichier "),
    ],
)
def test_the_flag_and_the_layout_of_an_entry_are_followed(french, tmp_path, flag, source, expected):
    assert fill(french, tmp_path, POEntry(msgid=source, flags=[flag])) == [expected]


def test_xliff_codes_go_around_their_words_and_kept_breaks_stay(french, tmp_path):
    unit = '<unit xml:space="{}"><segment><source>{}</source></segment></unit>'.format
    units = unit("default", 'Open the <sc id="1"/>local<ec startRef="1"/>\n  file')
    units += unit("preserve", "Open the file?\nSave the page")
    path = write(
        tmp_path / "a.xlf", f'<xliff srcLang="en" trgLang="fr"><file>{units}</file></xliff>'
    )
    main(["translate", f"checkpoint={french}", f"input={path}", f"output={path}"])
    assert re.findall("<target>(.*?)</target>", path.read_text("utf-8"), re.DOTALL) == [
        'Ouvrir le fichier <sc id="1"/>local<ec startRef="1"/>',
        f"Ouvrir le fichier{NBSP}?\nEnregistrer la page",
    ]


def test_a_catalogue_in_another_language_is_refused(french, tmp_path):
    with pytest.raises(SystemExit, match="asks for de, but this model writes fr"):
        fill(french, tmp_path, POEntry(msgid="Open"), language="de")


def test_a_folder_is_filled_where_it_asks_for_our_language(french, tmp_path):
    for name in ("a/fr", "b/fr", "a/de"):
        write(tmp_path / f"in/{name}.po", catalogue(name[2:], POEntry(msgid="Open the page")))
    command = ["translate", f"checkpoint={french}", f"input={tmp_path}/in"]
    with pytest.raises(SystemExit, match="output=FOLDER"):
        main(command)
    main([*command, f"output={tmp_path}/out"])
    found = {str(x.relative_to(tmp_path)): forms(x) for x in tmp_path.glob("out/*/*")}
    assert found == {f"out/{x}/fr.po": ["Ouvrir la page"] for x in "ab"}


def test_an_added_entry_overrules_its_own_context_and_a_pair_all(russian, tmp_path):
    model, asked = tmp_path / "model", [POEntry(msgid="Print", msgctxt=x) for x in ("verb", "noun")]
    write(
        tmp_path / "new/a.po",
        catalogue("ru", POEntry(msgid="Print", msgctxt="noun", msgstr="Оттиск")),
    )
    main(["add", f"checkpoint={russian}", f"input={tmp_path}/new/*.po", f"output={model}"])
    assert fill(model, tmp_path, *asked, language="ru") == ["Печатать", "Оттиск"]
    main(
        [
            "add",
            f"checkpoint={model}",
            f"input={write(tmp_path / 'a.tsv', 'Print' + chr(9) + 'Вывод')}",
        ]
    )
    assert fill(model, tmp_path, *asked, language="ru") == ["Вывод", "Вывод"]


@pytest.mark.parametrize(
    "names", ["{0}", "{0}/*.tsv", "{0}/a.tsv,{0}/b.tsv", "[{0}/a.tsv, {0}/b*]"]
)
def test_a_corpus_may_be_a_folder_a_glob_or_a_list(tmp_path, names):
    pairs = interface_pairs()[:8]
    write_tsv(tmp_path / "a.tsv", pairs[:4])
    write_tsv(tmp_path / "b.tsv", pairs[4:])
    write(tmp_path / "README.txt", "Not a corpus")
    assert read_corpus(names.format(tmp_path)).sources == [source for source, _ in pairs]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.po": catalogue("de"), "b.po": catalogue("fr")}, "in de, fr; choose one"),
        ({"a.md": "text"}, "has no corpus"),
        ({"a.csv": "id,German\n1,Eine Datei\n2,Ein Ordner\n"}, "only one column of text"),
        ({"a.jsonl": '{"en": "Go on.", "de": ["Mach", "weiter", "."]}'}, "lists of tokens"),
        (
            {"a.po": catalogue("ru", POEntry(msgid="a", msgstr="Файл")).replace("UTF-8", "CP1251")},
            "declares CP1251, but its text is UTF-8",
        ),
    ],
)
def test_what_cannot_be_a_corpus_is_refused(tmp_path, files, message):
    for name, text in files.items():
        write(tmp_path / name, text)
    with pytest.raises(EbmtError, match=message):
        read_corpus(tmp_path)


def test_headers_empty_rows_and_inline_codes_are_read_right(tmp_path, caplog):
    rows = "".join(f"Open the file number {n},Ouvrir le fichier numéro {n}\n" for n in range(6))
    for text in (rows + ",\n", "Anglais,Français\n" + rows, "Quelle,Ziel\n" + rows):
        assert len(Pairs.of(stream_pairs(write(tmp_path / "a.csv", text)))) == 6
    read_corpus(write(tmp_path / "a.csv", "foo,bar\n" + rows))
    assert "if it is a header, give columns=[foo,bar]" in caplog.text
    codes = '<ph>%2</ph> <ph>&lt;img alt="<sub>a</sub>"/&gt;</ph>'
    sides = (f'<tuv xml:lang="{x}"><seg>{x} {codes}</seg></tuv>' for x in ("en", "fr"))
    path = write(tmp_path / "a.tmx", f"<tmx><tu>{''.join(sides)}</tu></tmx>")
    assert read_corpus(path).sources == ['en %2 <img alt="a"/>']
