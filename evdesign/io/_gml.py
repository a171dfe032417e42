"""Parse GML.

NetworkX's reader rejects what published files often have: repeated labels, parallel edges
that are not announced, accents, and strings that span lines.
"""

import html
import re

from evdesign.io._markup import Document, Values, is_one_way

_TOKEN = re.compile(r'#[^\n\r]*|("[^"]*"|[\[\]]|[^\s\[\]"]+|")')
_ENTITY = re.compile(r"&#?\w{1,10};")


def parse_gml(text: str) -> Document:
    """Read the one graph of a file."""
    document = Document("GML")
    path: list[str] = []
    values: Values = []
    key, graphs = None, 0
    for match in _TOKEN.finditer(text):
        token = match[1]
        if token is None:
            continue
        if key is None and token == "]" and path:
            if path in (["graph", "node"], ["graph", "edge"]):
                _add(document, path[1], values)
            path.pop()
        elif key is None and (token[0].isalpha() or token[0] == "_"):
            key = token
        elif key is None or token in ("]", '"'):
            line = text.count("\n", 0, match.start()) + 1
            raise ValueError(f"line {line} of the GML has {token[:40]!r} out of place")
        elif token == "[":
            path.append(key.lower())
            graphs += path == ["graph"]
            values = [] if len(path) == 2 else values
            key = None
        else:
            value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
            if path == ["graph"] and key.lower() == "directed":
                if key == "directed" or document.directed is None:
                    document.directed = is_one_way(value)
            elif len(path) == 2:
                values.append((key, value))
            elif path[1:3] == ["node", "graphics"] and key.lower() in ("x", "y", "z"):
                values.insert(0, (key.lower(), value))  # the node's own x comes later, and holds
            key = None
    if path or key:
        raise ValueError("the GML is cut short: a bracket is not closed")
    if graphs > 1:
        raise ValueError(f"it holds {graphs} graphs; save the one you mean in a file of its own")
    return document


def _add(document: Document, kind: str, values: Values) -> None:
    """Record a node or an edge. ID stands for id only where there is no id."""
    get = ({key.lower(): value for key, value in values} | dict(values)).get
    if kind == "node":
        document.add_node(get("id"), [item for item in values if item[0] != "id"])
    else:
        others = [item for item in values if item[0] not in ("source", "target", "directed")]
        document.add_edge(get("source"), get("target"), get("directed"), others)
