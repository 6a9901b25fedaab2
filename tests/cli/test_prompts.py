"""`ebmt prompts`, and the way back from a server's answers."""

import json
import runpy
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

import ebmt_torch
from tests.manual import DOCS, blocks, commands
from tests.toy import UNSEEN, config_of, toy_pairs, train, write_tsv

SOURCES, TARGETS = zip(*UNSEEN, strict=True)


def records(text):
    return [json.loads(line) for line in text.splitlines()]


def test_lines_give_questions_and_a_corpus_a_training_set(ebmt):
    write_tsv(Path("in.txt"), [[SOURCES[0]], [""], [SOURCES[1]]])
    found = records(ebmt("prompts", "checkpoint=model", "input=in.txt").out)
    assert [(x["id"], x["source"]) for x in found] == list(enumerate([SOURCES[0], "", SOURCES[1]]))
    assert {x["messages"][-1]["role"] for x in found} == {"user"}

    write_tsv(Path("pairs.tsv"), UNSEEN)
    found = records(ebmt("prompts", "checkpoint=model", "input=pairs.tsv").out)
    assert [x["messages"][-1]["content"] for x in found] == list(TARGETS)
    found = records(ebmt("prompts", "checkpoint=model", "input=pairs.tsv", "answers=false").out)
    assert [x["messages"][-1]["content"].splitlines()[-1] for x in found] == list(SOURCES)
    write_tsv(Path("pairs.txt"), UNSEEN)
    with pytest.raises(SystemExit, match="give pairs=true for a corpus"):
        ebmt("prompts", "checkpoint=model", "input=pairs.txt")


def test_a_template_file_a_glossary_and_a_system_message(ebmt):
    write_tsv(Path("in.txt"), [[SOURCES[0]]])
    write_tsv(Path("terms.tsv"), [("coffee", "黑咖啡")])
    Path("question.txt").write_bytes(b"\xef\xbb\xbfUse {terms}\r\n\r\nSay: {text}\r\n")
    keys = "template=question.txt", "glossary=terms.tsv", "examples=0", "system=Be brief, and kind."
    (found,) = records(ebmt("prompts", "checkpoint=model", "input=in.txt", *keys).out)
    contents = [message["content"] for message in found["messages"]]
    assert contents == ["Be brief, and kind.", f"Use coffee = 黑咖啡\n\nSay: {SOURCES[0]}"]
    with pytest.raises(SystemExit, match=r"question\.txt"):
        ebmt("prompts", "checkpoint=model", "input=in.txt", keys[0], "output=question.txt")


class StandIn(BaseHTTPRequestHandler):
    """Its first answer copies the nearest example, and its second is the draft."""

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append(request)
        *_, example, question = (message["content"] for message in request["messages"])
        texts = example, question.partition("may be wrong:\n")[2].partition("\n")[0]
        choices = [{"message": {"role": "assistant", "content": text}} for text in texts]
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"choices": choices}).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("OPENAI_API_KEY", raising=False)
    with HTTPServer(("127.0.0.1", 0), StandIn) as server:
        server.requests = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_the_round_trip_of_the_manual(ebmt, server):
    pytest.importorskip("openai")
    main = runpy.run_path(str(DOCS.parent / "examples" / "openai_round_trip.py"))["main"]
    ebmt_torch.save(train(toy_pairs(), config_of("hybrid", minus=["joint"])), "model")
    write_tsv(Path("in.txt"), [[SOURCES[0]]])
    write_tsv(Path("test.tsv"), UNSEEN[:1])
    prompts, rerank, evaluate, training_set = commands("prompts")
    ebmt(*prompts, "method=edit")
    for _ in range(2):  # the second run has nothing left to ask
        main("prompts.jsonl", "answers.jsonl", f"http://127.0.0.1:{server.server_port}/v1", "small")
    (request,) = server.requests
    assert request["messages"] == records(Path("prompts.jsonl").read_text("utf-8"))[0]["messages"]

    copied, draft = records(Path("answers.jsonl").read_text("utf-8"))[0]["nbest"]
    ebmt(*rerank)
    assert Path("out.txt").read_text("utf-8") == f"{draft}\n" == f"{TARGETS[0]}\n"
    assert "may not say" not in ebmt(*evaluate).out
    assert "1 of the best" not in ebmt(*rerank, "check=false").err
    assert Path("out.txt").read_text("utf-8") == f"{copied}\n"
    assert "1 translations may not say what the source says" in ebmt(*evaluate).out

    ebmt(*training_set)
    assert len(records(Path("sft.jsonl").read_text("utf-8"))) == len(toy_pairs())
    names = {}
    exec(*blocks("prompts", "python"), names)
    assert names["messages"][-1]["content"].endswith(SOURCES[0])
