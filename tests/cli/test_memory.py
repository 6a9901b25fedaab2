import json
from html.parser import HTMLParser
from pathlib import Path

import pytest

from tests.toy import UNSEEN

SOURCE, TARGET = UNSEEN[0]


def test_added_pairs_are_used_by_the_next_translation(ebmt):
    ebmt("add", "checkpoint=model", "output=copy", stdin="I need cocoa.\t我需要可可。\n")
    ebmt("add", "checkpoint=copy", stdin=f"\n{SOURCE}\t咖啡，快！\n")
    lines = f"They want cocoa.\n{SOURCE}\n"
    assert ebmt("translate", "checkpoint=copy", stdin=lines).out == "他们想要可可。\n咖啡，快！\n"
    assert ebmt("translate", "checkpoint=model", stdin=lines).out == f"他们想要cocoa。\n{TARGET}\n"


@pytest.mark.parametrize(("lines", "message"), [("a\nb\n", "has no tab"), ("\n", "is empty")])
def test_a_bad_file_adds_nothing(ebmt, lines, message):
    before = Path("model/checkpoint.json").read_bytes()
    with pytest.raises(SystemExit, match=message):
        ebmt("add", "checkpoint=model", stdin=lines)
    assert Path("model/checkpoint.json").read_bytes() == before


def test_jsonl_explains_each_line(ebmt):
    result = ebmt(
        "translate", "checkpoint=model", "format=jsonl", stdin=f"{SOURCE}\n\nI like tea.\n"
    )
    new, empty, stored = map(json.loads, result.out.splitlines())
    assert (new["text"], empty["text"], empty["examples"]) == (TARGET, "", [])
    assert new["features"]["words"] == 4
    assert {key: stored["examples"][0][key] for key in ("target", "match", "used", "edits")} == {
        "target": "我喜欢茶。",
        "match": 1,
        "used": True,
        "edits": [],
    }


def test_a_users_text_stays_text_in_the_page(ebmt):
    hostile = '<script>alert(1)</script> <img src=x onerror="a"> & </svg>'
    ebmt("add", "checkpoint=model", stdin=f"I like {hostile}.\t我喜欢{hostile}。\n")
    lines = f"We like {hostile}.\n\n{SOURCE}\n"
    page = ebmt("translate", "checkpoint=model", "format=html", "nbest=2", stdin=lines).out
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), texts.append
    parser.feed(page)
    assert f"We like {hostile}." in texts
    assert tags.count("section") == 3
    assert {"ins", "del", "line", "path"} <= set(tags)
    assert not {"script", "img", "link"} & set(tags)


def test_a_mistake_gets_no_second_line_from_hydra(ebmt, capsys):
    with pytest.raises(SystemExit, match="cannot be stdout"):
        ebmt("add", "checkpoint=model", "output=-")
    assert capsys.readouterr().err == ""
