"""Translate with a language model behind any server that the `openai` client speaks to.

ebmt prompts checkpoint=model input=in.txt output=prompts.jsonl
python examples/openai_round_trip.py prompts.jsonl answers.jsonl http://localhost:8000/v1 NAME
ebmt rerank checkpoint=model input=answers.jsonl output=out.txt
ebmt evaluate checkpoint=model data.test=test.tsv hypotheses=out.txt

NAME is the server's name for its model, and OPENAI_API_KEY holds its key, if it needs one. The
prompts hold pairs of your memory, so the server gets to see those. Started again after a break, it
asks only for the answers that it lacks.
"""

import json
import os
import sys
from pathlib import Path

from openai import OpenAI

CHOICES = 3  # answers to each prompt, for `ebmt rerank` to choose from
TEMPERATURE = 0.3


def read_records(path):
    with open(path, encoding="utf-8") as lines:
        return [json.loads(line) for line in lines]


def main(prompts_file, answers_file, url, name):
    client = OpenAI(base_url=url, api_key=os.environ.get("OPENAI_API_KEY", "none"))
    earlier = read_records(answers_file) if Path(answers_file).exists() else []
    done = {(record["id"], record["source"]) for record in earlier}
    prompts = read_records(prompts_file)
    if not done <= {(prompt["id"], prompt["source"]) for prompt in prompts}:
        sys.exit(f"{answers_file} has the answers to other prompts; choose another file")
    with open(answers_file, "a", encoding="utf-8") as answers:
        for prompt in prompts:
            if (prompt["id"], prompt["source"]) in done:
                continue
            reply = client.chat.completions.create(
                model=name, messages=prompt["messages"], n=CHOICES, temperature=TEMPERATURE
            )
            texts = [(choice.message.content or "").strip() for choice in reply.choices]
            record = {"id": prompt["id"], "source": prompt["source"], "nbest": texts}
            print(json.dumps(record, ensure_ascii=False), file=answers, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
