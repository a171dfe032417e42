"""Parse GML.

NetworkX's reader rejects what published files often have: repeated labels, parallel edges
that are not announced, accents, and strings that span lines.
"""

import html
import re

from evdesign.io._markup import Document

_TOKEN = re.compile(r'#[^\n\r]*|("[^"]*"|[\[\]]|[^\s\[\]"]+|")')
_ENTITY = re.compile(r"&#?\w{1,10};")


def parse_gml(text: str) -> Document:
    """Read the one graph of a file."""
    document = Document("GML")
    path: list[str] = []
    values: dict[str, str] = {}
    key, graphs = None, 0
    for match in _TOKEN.finditer(text):
        token = match[1]
        if token is None:
            continue
        if key is None and token == "]" and path:
            if path == ["graph", "node"]:
                document.add_node(values.pop("id", None), values)
            elif path == ["graph", "edge"]:
                source, target = values.pop("source", None), values.pop("target", None)
                document.add_edge(source, target, None, values)
            path.pop()
        elif key is None and (token[0].isalpha() or token[0] == "_"):
            key = token.lower()
        elif key is None or token in ("]", '"'):
            line = text.count("\n", 0, match.start()) + 1
            raise ValueError(f"line {line} of the GML has {token[:40]!r} out of place")
        elif token == "[":
            path.append(key)
            graphs += path == ["graph"]
            values = {} if len(path) == 2 else values
            key = None
        else:
            value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
            if path == ["graph"] and key == "directed":
                document.directed = value.lower() not in ("0", "false")
            elif len(path) == 2:
                values[key] = value
            elif path[1:3] == ["node", "graphics"] and key in ("x", "y", "z"):
                values.setdefault(key, value)
            key = None
    if path or key:
        raise ValueError("the GML is cut short: a bracket is not closed")
    if graphs > 1:
        raise ValueError(f"it holds {graphs} graphs; save the one you mean in a file of its own")
    return document
