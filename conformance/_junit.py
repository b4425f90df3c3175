"""Results as JUnit XML, for a CI system."""

import re

from lxml import etree

from ._results import Results, name_rules

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def _text(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)


def render(results: Results) -> str:
    totals = {
        "tests": str(len(results.cases)),
        "failures": str(results.count("fail")),
        "errors": "0",
        "skipped": str(results.count("skip")),
        "time": f"{results.seconds:.2f}",
    }
    root = etree.Element("testsuites", totals)
    name = f"OpenADR {results.profile} {results.role} over {results.transport}"
    suite = etree.SubElement(
        root, "testsuite", totals, name=name, timestamp=f"{results.started:%Y-%m-%dT%H:%M:%S}"
    )
    properties = etree.SubElement(suite, "properties")
    for key, value in (
        ("peer", results.peer),
        ("name", results.name),
        ("rules", results._rule_set.provenance),
    ):
        etree.SubElement(properties, "property", name=key, value=_text(value))
    for case in results.cases:
        test = etree.SubElement(
            suite, "testcase", classname=case.id.rpartition(".")[0], name=case.id, time=f"{case.seconds:.2f}"
        )
        lines = (
            f"{name_rules(each.rules)} ({each.level}): {each} {each.path}".strip()
            + (f" ({each.count} times)" if each.count > 1 else "")
            for each in case.findings
        )
        if case.outcome == "fail":
            summary = ": ".join(filter(None, (name_rules(case.rules), case.detail)))
            etree.SubElement(test, "failure", message=_text(summary)).text = _text("\n".join(lines))
        elif case.outcome == "skip":
            etree.SubElement(test, "skipped", message=_text(case.detail))
        elif case.findings:
            etree.SubElement(test, "system-out").text = _text("\n".join(lines))
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True).decode()
