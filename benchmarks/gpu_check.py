"""Is every stage right on this device, and how fast is it? Each is held against the CPU.

It needs no network and no installation. A check that lacks a package or a corpus is skipped.
"""

import argparse
import multiprocessing
import os
import sys
import time
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))  # so that a plain checkout will do

from gpu import report
from gpu.worker import PARTS, name_of, read_notes, run_checks, write_note

from ebmt_torch import EbmtError
from ebmt_torch.ops.devices import choose_device


def run_part(checks, options, path):
    """A crash or a hang costs only its own check: a new process takes those that are left."""
    path.write_text("")
    deadline = time.monotonic() + 60 * options.minutes

    def left():
        ended = {note["check"] for note in read_notes(path) if note["kind"] == "end"}
        return [check for check in checks if name_of(check) not in ended]

    while waiting := left():
        context = multiprocessing.get_context("spawn")
        worker = context.Process(target=run_checks, args=(waiting, options, path))
        worker.start()
        worker.join(max(deadline - time.monotonic(), 0))
        if worker.is_alive():
            worker.kill()
            worker.join()
            for check in left():
                why = f"the part was stopped after {options.minutes:g} minutes"
                write_note(path, check, kind="end", status="FAILED", why=why)
        elif worker.exitcode and left():
            why = f"its process ended with status {worker.exitcode}"
            write_note(path, left()[0], kind="end", status="FAILED", why=why)
    return read_notes(path)


def parse_arguments():
    arguments = argparse.ArgumentParser(description=__doc__)
    add = arguments.add_argument
    add("--device", default="cuda")
    add("--data", type=Path, help="the folder of corpora; by default, that of `make demo` is used")
    add("--quick", action="store_true", help="sizes that a CPU ends in five minutes")
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--minutes", type=float, default=7.8, help="after which a part is stopped")
    add("--output", type=Path, default=Path("outputs/gpu-check"), help="a folder for the results")
    options = arguments.parse_args()
    if options.data and not options.data.is_dir():
        arguments.error(f"--data={options.data} is not a folder")
    try:
        options.device = choose_device(options.device)
    except EbmtError as error:
        arguments.error(str(error))
    return options


def main():
    options, notes = parse_arguments(), []
    os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_PROGRESS_BARS="1")
    options.output.mkdir(parents=True, exist_ok=True)
    with (options.output / "report.md").open("a", encoding="utf-8") as page:  # parts may run apart

        def say(text):
            for stream in (sys.stdout, page):
                print(text, file=stream, flush=True)

        say(report.heading(options.device))
        for part in options.parts:
            start = time.monotonic()
            notes += (own := run_part(PARTS[part], options, options.output / f"{part}.jsonl"))
            say(report.section(f"{part}, in {time.monotonic() - start:.0f} s", own))
        counts = report.statuses(notes)
        say("\nChecks: " + ", ".join(f"{n} {status}" for status, n in counts.items()) + "\n")
    sys.exit(int(bool(counts["WRONG"] or counts["FAILED"] or not counts["right"])))


if __name__ == "__main__":
    main()
