"""Checks the registry's validation against AMWA's JSON schemas.

Usage: oracle.py IS-04-FOLDER VALIDATOR

The folder has v1.0 to v1.3, each with `schemas` and `examples`. VALIDATOR is the `validate` example of this crate.
Every example resource is judged at every version, and then with each of its values removed or replaced.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

from jsonschema import Draft4Validator, FormatChecker

KINDS = ["node", "device", "source", "flow", "sender", "receiver"]
GONE = object()
OTHER_TYPES = [GONE, None, True, 7, 1.5, "x", [], {}]
NUMBERS = [-1, 0, 1, 65535, 65536, 10**30, 2.0]
NEAR_MISSES = ["", "two words", "a\nb", "a/b", "a/b/c", "x/", "http://a/%zz", "urn:x-vendor:a", "urn:x-nmos:a"]
NEAR_MISSES += ["urn:x-nmos:device:new", "urn:x-nmos:transport:mqtt", "video/x", "audio/L32", "audio/Lx", "1:2:3"]
NEAR_MISSES += ["NSC000", "NSC128", "NSC129", "U00", "U64", "U65", "0x4", "0xfF", "clk", "v1x2", "av1.2b", "v123", "v1"]
NEAR_MISSES += [f"aaaaaaaa-aaaa-{a}aaa-{b}aaa-aaaaaaaaaaaa" for a, b in ["08", "68", "1c", "5b"]]

FORMATS = FormatChecker([])


@FORMATS.checks("uri")
def has_only_uri_characters(value):
    """Formats are optional in JSON Schema. This is the one that the registry checks, as its docs say."""
    return not isinstance(value, str) or re.fullmatch(r"([][A-Za-z0-9._~:/?#@!$&'()*+,;=-]|%[0-9A-Fa-f]{2})*", value)


def inlined(value, folder):
    if isinstance(value, list):
        return [inlined(item, folder) for item in value]
    if not isinstance(value, dict):
        return value
    if "$ref" in value:
        return inlined(json.loads((folder / value["$ref"]).read_text()), folder)
    return {key: inlined(item, folder) for key, item in value.items()}


def learn(schema, known, key=None):
    """Notes each key that a schema names, with the values that it lists for it, and the keys below it."""
    if isinstance(schema, list):
        for item in schema:
            learn(item, known, key)
    elif isinstance(schema, dict):
        known.setdefault(key, {"values": set(), "keys": set()})["values"].update(schema.get("enum", []))
        for name, inner in schema.get("properties", {}).items():
            known[key]["keys"].add(name)
            learn(inner, known, name)
        for word in ["allOf", "anyOf", "oneOf", "not", "items"]:
            learn(schema.get(word), known, key)


def replacements(value, key, known):
    yield from OTHER_TYPES
    if isinstance(value, str) or value is None:
        yield from NEAR_MISSES + sorted(known.get(key, {}).get("values", []))
        yield from [value.upper(), value[:-1], value + "0", "0" + value] if value else []
    elif isinstance(value, int):
        yield from NUMBERS


def mutations(value, key, known, tried):
    """Each copy of `value` with one change. A key is tried once for each `tried`."""
    if isinstance(value, list):
        for n, item in enumerate(value):
            for new in mutations(item, (*key, "[]"), known, tried):
                yield value[:n] + ([] if new is GONE else [new]) + value[n + 1 :]
    name = next((step for step in reversed(key) if step != "[]"), None)
    if isinstance(value, dict):
        for inner, item in value.items():
            for new in mutations(item, (*key, inner), known, tried):
                yield {k: v for k, v in {**value, inner: new}.items() if v is not GONE}
    if key in tried:
        return
    tried.add(key)
    if key:
        yield from replacements(value, name, known)
    if isinstance(value, dict):
        for absent in sorted(known.get(name, {}).get("keys", set()) - set(value)) + ["vendor"]:
            for new in [None, True, 7, "x", "0x41", [], ["x"], [{"DID": "0x41", "SDID": 7}], {}, {"numerator": 1}]:
                yield {**value, absent: new}


def examples(folder, kind):
    for path in sorted(folder.glob("examples/*-get-200.json")):
        if re.search(f"-({kind}s|{kind}id{'|self' if kind == 'node' else ''})-get", path.name):
            found = json.loads(path.read_text())
            yield from found if isinstance(found, list) else [found]


def cases(root):
    versions = sorted(path for path in root.iterdir() if path.is_dir())
    for kind in KINDS:
        schemas = {version: inlined({"$ref": f"{kind}.json"}, version / "schemas") for version in versions}
        known = {}
        learn(list(schemas.values()), known)
        for version, schema in schemas.items():
            oracle, tried = Draft4Validator(schema, format_checker=FORMATS), {}
            for example in (example for folder in versions for example in examples(folder, kind)):
                variety = tried.setdefault((example.get("format"), example.get("media_type")), set())
                for data in [example, *(mutations(example, (), known, variety) if oracle.is_valid(example) else [])]:
                    yield version.name, json.dumps({"type": kind, "data": data}), oracle.is_valid(data)


def main():
    judged = list(cases(Path(sys.argv[1])))
    lines = "".join(f"{version} {body}\n" for version, body, _ in judged)
    verdicts = subprocess.run([sys.argv[2]], input=lines, stdout=subprocess.PIPE, text=True, check=True).stdout
    pairs = zip(judged, verdicts.splitlines(), strict=True)
    differing = [(case, verdict) for case, verdict in pairs if case[2] != (verdict == "ok")]
    for (version, body, is_valid), verdict in differing[:20]:
        print(f"{version}: the schema says {'valid' if is_valid else 'invalid'}, and we say {verdict}: {body}")
    valid = sum(is_valid for _, _, is_valid in judged)
    print(f"{len(judged)} resources, {valid} of them valid; {len(differing)} judged differently")
    sys.exit(1 if differing or not 0 < valid < len(judged) else 0)


if __name__ == "__main__":
    main()
