"""XLIFF 1.2 and 2: reading the translated segments, and filling in the others.

XLIFF is the XML in which translation tools exchange work. A `<source>` and its `<target>` lie in a
`<trans-unit>` in version 1.2, and in a `<segment>` in version 2. Here, either is called their
holder. In lxml's searches, `{*}` stands for any namespace.
"""

import logging
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from lxml import etree

from ebmt_torch.catalogues.formats.documents import (
    Document,
    Translate,
    require_language,
    tag_of,
    warn_of_problems,
)
from ebmt_torch.catalogues.formats.xliff_codes import InlineCodes, words_of
from ebmt_torch.catalogues.messages.accelerators import pair_without_keys
from ebmt_torch.catalogues.messages.entries import Entry, Outcome
from ebmt_torch.catalogues.messages.frames import within_spaces
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.language_codes import pairs_agree, serves

logger = logging.getLogger(__name__)

_XML_SPACE = "{http://www.w3.org/XML/1998/namespace}space"
_UNFINISHED = ("new", "initial", "needs-", "rejected", "unreviewed")  # how such states start
_TRADOS_UNFINISHED = ("Draft", "Rejected")
# The attributes that ask a person to review a translation, in each version.
_REVIEW_1 = {"state": "needs-review-translation", "state-qualifier": "mt-suggestion"}
_REVIEW_2 = {"state": "initial", "subState": "ebmt:needs-review"}
_LINE_BREAK = re.compile(r"\s*\n\s*")  # a line end, and the indentation after it
# All that comes before the root, such as `<?xml version="1.0"?>` and comments.
_PROLOG = re.compile(r"(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*>)*", re.DOTALL)


class _Segment(NamedTuple):
    """The XML elements of one text to translate."""

    holder: Any
    source: Any
    target: Any  # None if it has none yet


class _Languages(NamedTuple):
    """The codes that a `<file>` declares. Either may be empty."""

    source: str
    target: str


class _Job(NamedTuple):
    """A segment that is to be filled."""

    segment: _Segment
    codes: InlineCodes  # those of its source, which the target will get copies of
    entry: Entry


def _files(root: Any) -> list[Any]:
    """List the `<file>` elements. A document with none counts as one."""
    files = list(root.iter("{*}file"))
    return files if files else [root]


def _languages(file: Any) -> _Languages:
    """Version 2 names them on the root, and version 1.2 on each file."""
    root = file.getroottree().getroot()
    source = root.get("srcLang") or file.get("source-language", "")
    target = root.get("trgLang") or file.get("target-language", "")
    return _Languages(source, target)


def _inherited(element: Any, attribute: str) -> str | None:
    """Give an attribute of this element, or else of the nearest ancestor that has it."""
    for candidate in (element, *element.iterancestors()):
        if candidate.get(attribute):
            return str(candidate.get(attribute))
    return None


def _sentences(element: Any) -> dict[str, Any]:
    """Give the sentences that a tool has marked within a unit of version 1.2, by their ids."""
    if element is None:
        return {}
    marks = element.iter("{*}mrk")
    return {mark.get("mid"): mark for mark in marks if mark.get("mtype") == "seg"}


def _segments(file: Any) -> Iterator[_Segment]:
    """Give each text that may be translated. A unit that is cut into sentences gives those."""
    for holder in file.iter("{*}trans-unit", "{*}segment"):
        source = holder.find("{*}source")
        cut_source = holder.find("{*}seg-source")  # the same text, with its sentences marked
        target = holder.find("{*}target")
        if source is None or _inherited(holder, "translate") == "no":
            continue
        source_sentences = _sentences(cut_source)
        target_sentences = _sentences(target)
        if source_sentences and source_sentences.keys() == target_sentences.keys():
            for sentence_id, sentence in source_sentences.items():
                yield _Segment(holder, sentence, target_sentences[sentence_id])
        else:
            yield _Segment(holder, source if cut_source is None else cut_source, target)


def _trados_records(segment: _Segment) -> list[Any]:
    """List the elements in which Trados keeps the status of a sentence, or of a whole unit."""
    records = segment.holder.findall("{*}seg-defs/{*}seg")
    sentence_id = segment.source.get("mid", "").replace("_x0020_", " ")
    if not sentence_id:
        return list(records)
    return [record for record in records if record.get("id") == sentence_id]


def _state(holder: Any) -> str:
    """Version 2 has the state on the segment, and version 1.2 on the target."""
    return str(holder.get("state") or holder.find("{*}target").get("state", ""))


def _is_locked(segment: _Segment) -> bool:
    in_trados = any(record.get("locked") == "true" for record in _trados_records(segment))
    in_memoq = any(attribute.endswith("}locked") for attribute in segment.holder.attrib)
    return in_trados or in_memoq


def _is_finished(segment: _Segment) -> bool:
    """Say whether a segment has a target that no tool has marked as a draft."""
    if segment.target is None or _state(segment.holder).startswith(_UNFINISHED):
        return False
    statuses = [record.get("conf", "") for record in _trados_records(segment)]
    return not any(status.startswith(_TRADOS_UNFINISHED) for status in statuses)


def _as_meant(text: str, element: Any) -> str:
    """Join the lines of an element's text, whose breaks only lay out the XML unless it says so."""
    if _inherited(element, _XML_SPACE) == "preserve":
        return text
    return within_spaces(text, _LINE_BREAK.sub(" ", text.strip()))


def read_xliff(document: Document, layout: Layout) -> PairRows:
    """Read the finished segments, as pairs and as entries.

    Of a document with several pairs of languages, the first that fits `layout` is read.
    """
    files = _files(document.xml("xliff"))
    declared = [_languages(file) for file in files]
    fitting = [pair for pair in declared if pairs_agree(pair, (layout.source, layout.target))]
    chosen = fitting[0] if fitting else declared[0]

    rows = []
    entries = []
    for file, languages in zip(files, declared, strict=True):
        if not pairs_agree(languages, chosen):
            message = "%s: skipped the part from %s to %s"
            logger.warning(message, document.name, languages.source, languages.target)
            continue
        for segment in _segments(file):
            if not _is_finished(segment):
                continue
            codes = InlineCodes(keeps_notes=False)
            source = codes.text(segment.source)
            target = codes.text(segment.target)
            if not words_of(target):
                continue
            pair = pair_without_keys(source, target)
            rows.append((segment.holder.sourceline, [pair.source, pair.target]))
            entry = Entry(_as_meant(source, segment.source), [_as_meant(target, segment.target)])
            entries.append(entry)
    return PairRows(rows, document.name, (chosen.source, chosen.target), entries)


def _is_untranslated(segment: _Segment, source_text: str) -> bool:
    target_text = "" if segment.target is None else InlineCodes().text(segment.target)
    if not source_text.strip():
        return False
    if target_text == source_text:  # some tools start from a copy of the source
        return _state(segment.holder) in ("new", "needs-translation")
    if words_of(source_text):
        return not words_of(target_text)
    return not target_text.strip()  # for a source of codes alone, a target of codes will do


def _jobs(file: Any) -> Iterator[_Job]:
    for segment in _segments(file):
        codes = InlineCodes()
        text = codes.text(segment.source)
        if _is_untranslated(segment, text) and not _is_locked(segment):
            yield _Job(segment, codes, Entry(_as_meant(text, segment.source)))


def _new_element(beside: Any, tag: str) -> Any:
    """Make an element in the namespace of another."""
    namespace = beside.tag.removesuffix(tag_of(beside))
    return beside.makeelement(namespace + tag)


def _add_target(holder: Any, source: Any) -> Any:
    """Add an empty target after the source, indented like it."""
    target = _new_element(source, "target")
    previous = source.getprevious()
    indentation = holder.text if previous is None else previous.tail
    holder.insert(holder.index(source) + 1, target)
    target.tail = source.tail
    source.tail = indentation
    return target


def _add_note(holder: Any, comment: str) -> None:
    """Version 1.2 has notes after the target. Version 2 has them before a unit's segments."""
    note = _new_element(holder, "note")
    note.text = comment
    if tag_of(holder) == "trans-unit":
        holder.find("{*}target").addnext(note)
        return
    unit = holder.getparent()
    notes = unit.find("{*}notes")
    if notes is None:
        notes = _new_element(holder, "notes")
        after_notes = ("originalData", "segment", "ignorable")
        first = next(child for child in unit if tag_of(child) in after_notes)
        first.addprevious(notes)
    notes.append(note)


def _write_target(job: _Job, outcome: Outcome) -> None:
    holder, source, target = job.segment
    if target is None:
        target = _add_target(holder, source)
    target.text = None
    del target[:]
    job.codes.build(outcome.texts[0], target)
    if source.get(_XML_SPACE):
        target.set(_XML_SPACE, source.get(_XML_SPACE))
    for comment in outcome.comments:
        _add_note(holder, comment)


def _mark_for_review(segment: _Segment, root: Any, language: str) -> None:
    holder = segment.holder
    for record in _trados_records(segment):
        record.attrib.update({"conf": "Draft", "origin": "mt"})
    if tag_of(holder) == "trans-unit":
        holder.find("{*}target").attrib.update(_REVIEW_1)
        if holder.get("approved"):
            holder.set("approved", "no")
    else:
        holder.attrib.update(_REVIEW_2)
        root.set("trgLang", root.get("trgLang", language))  # required once there is a target


def _serialised(root: Any, original: str) -> str:
    """Write the tree as text, with the prolog, line ends and final spaces of the original."""
    body = etree.tostring(root, encoding="unicode")
    for comment in root.itersiblings():
        body += etree.tostring(comment, encoding="unicode")
    if "\r\n" in original:
        body = body.replace("\n", "\r\n")
    prolog = next(_PROLOG.finditer(original))[0]
    final_spaces = original.removeprefix(original.rstrip())
    return f"{prolog}{body}{final_spaces}"


def fill_xliff(document: Document, translate: Translate, language: str) -> tuple[bytes, int]:
    """Translate the empty targets and mark them for review. Give the new file, and their count."""
    root = document.xml("xliff")
    files = _files(root)
    files_to_fill = [file for file in files if serves(language, _languages(file).target)]
    if not files_to_fill:
        require_language(document.name, _languages(files[0]).target, language)
    jobs = [job for file in files_to_fill for job in _jobs(file)]
    outcomes = translate([job.entry for job in jobs])

    filled = 0
    for job, outcome in zip(jobs, outcomes, strict=True):
        warn_of_problems(outcome, document.name, job.segment.holder.sourceline)
        if not outcome.fault:
            _write_target(job, outcome)
            _mark_for_review(job.segment, root, language)
            filled += 1
    text = _serialised(root, document.text) if filled else document.text
    return document.encode(text), filled
