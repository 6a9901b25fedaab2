"""The notes of the checks, as tables in Markdown."""

from collections import Counter

import torch


def _table(header, rows):
    if not rows:
        return []
    cells = [header, ["---"] * len(header), *rows]
    texts = ([" ".join(str(x).replace("|", r"\|").split()) for x in row] for row in cells)
    return ["", *("| " + " | ".join(row) + " |" for row in texts)]


def _verdicts(notes):
    rows = []
    for note in notes:
        if note["kind"] == "result":
            verdict = "right" if note["is_right"] else "WRONG"
            rows.append((f"{note['check']}: {note['result']}", verdict, note["evidence"]))
        elif note["kind"] == "end" and note["why"]:
            rows.append((note["check"], note["status"], note["why"][:300]))
    return _table(("check", "against the CPU", "evidence"), rows)


def _costs(notes):
    stages = {}
    for note in (x for x in notes if x["kind"] == "cost"):
        stages.setdefault((note["check"], note["stage"]), {})[note["side"]] = note
    rows = []
    for (_, stage), sides in stages.items():
        ours, cpu = sides.get("device"), sides.get("cpu")
        if ours:
            seconds, share = ours["seconds"], ours["host_share"]
            rows.append(
                (
                    stage,
                    f"{seconds:.3g}",
                    f"{cpu['seconds']:.3g}" if cpu else "",
                    f"{cpu['seconds'] / seconds:.1f}" if cpu else "",
                    f"{ours['items'] / seconds:,.0f}" if ours["items"] else "",
                    f"{ours['gigabytes']:.2f}",
                    "" if share is None else f"{share:.0%}",
                )
            )
    header = "device, s", "CPU, s", "times as fast", "sentences/s", "peak GB", "host's share"
    return _table(("stage", *header), rows)


def _operators(note):
    rows = [(name, f"{n:,}", f"{ms:.1f}", f"{share:.0%}") for name, n, ms, share in note["rows"]]
    return _table((f"{note['title']}: the dearest operators", "calls", "ms", "share"), rows)


def heading(device):
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "The CPU"
    return f"# {name} against {torch.get_num_threads()} CPU threads, on torch {torch.__version__}"


def section(part, notes):
    operators = [line for x in notes if x["kind"] == "operators" for line in _operators(x)]
    return "\n".join(["", f"## {part}", *_verdicts(notes), *_costs(notes), *operators])


def statuses(notes):
    return Counter(note["status"] for note in notes if note["kind"] == "end")
