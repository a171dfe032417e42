"""Parse GraphML and GEXF.

NetworkX's readers expand entities, and reject mixed directions and mistyped attributes, which
are common. Only the structure is needed here, so it is read directly, in one pass.
"""

from collections.abc import Iterator
from io import BytesIO
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, iterparse

from evdesign.io._markup import Document, Values, is_one_way
from evdesign.io._messages import unclear

_KINDS = {"graphml": "GraphML", "gexf": "GEXF"}


def parse_xml(text: str) -> Document:
    """Read the one graph of a file. Nested graphs are flattened into it."""
    try:
        stream = BytesIO(text.lstrip().encode())
    except UnicodeError as error:
        raise unclear("the XML is not UTF-8, and needs its encoding", encoding="cp1252") from error
    try:
        # The text is decoded already, so its own declaration no longer holds.
        return _read(iterparse(stream, ("start", "end"), DefusedXMLParser(encoding="utf-8")))
    except DefusedXmlException:
        raise ValueError("it declares XML entities, which are not expanded; remove them") from None
    except ParseError as error:
        raise ValueError(f"the XML is faulty or cut short: {error}") from None


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _read(events: Iterator[tuple[str, Element]]) -> Document:
    _, root = next(events)
    if _tag(root) not in _KINDS:
        raise ValueError(f"this XML file holds <{_tag(root)}>, not GraphML or GEXF")
    document = Document(_KINDS[_tag(root)])
    titles: dict[tuple[str, str | None], str] = {}
    parents, graphs = [root], 0
    for event, element in events:
        tag = _tag(element)
        if event == "start":
            if tag == "graph" and len(parents) == 1:
                graphs += 1
                stated = element.get("edgedefault", element.get("defaultedgetype"))
                document.directed = is_one_way(stated)
            parents.append(element)
            continue
        parents.pop()
        if tag == "hyperedge":
            raise ValueError("it has hyperedges, which a shift cannot hold")
        if tag in ("key", "attribute"):
            _declare(document, titles, element, element.get("for", parents[-1].get("class", "all")))
        elif tag in ("node", "edge") and _tag(parents[-1]) in ("graph", "nodes", "edges"):
            values = _values(element, tag, titles)
            if tag == "node":
                document.add_node(element.get("id"), values)
            else:
                nested = (x.get("edgedefault") for x in parents[:1:-1] if "edgedefault" in x.attrib)
                stated = element.get("directed", element.get("type")) or next(nested, None)
                document.add_edge(element.get("source"), element.get("target"), stated, values)
            del parents[-1][:]  # keeps the memory flat
    if graphs > 1:
        raise ValueError(f"it holds {graphs} graphs; save the one you mean in a file of its own")
    return document


def _declare(
    document: Document, titles: dict[tuple[str, str | None], str], element: Element, owner: str
) -> None:
    """Record the name and the default of an attribute."""
    title = element.get("attr.name") or element.get("title") or element.get("id", "")
    for kind, attributes in (("node", document.nodes), ("edge", document.edges)):
        if owner in (kind, "all"):
            titles[kind, element.get("id")] = title
            for child in element:
                if _tag(child) == "default" and (child.text or "").strip():
                    attributes.defaults[title] = (child.text or "").strip()


def _values(element: Element, kind: str, titles: dict[tuple[str, str | None], str]) -> Values:
    defaults = {name: text for name, text in element.items() if name in ("label", "weight")}
    values: Values = []
    pending = list(element)
    for child in pending:
        tag = _tag(child)
        if tag in ("data", "attvalue"):
            key = child.get("key", child.get("for", child.get("id")))
            values.append(
                (titles.get((kind, key), key or ""), child.get("value", child.text or ""))
            )
            if tag == "attvalue" and key == "weight" != values[-1][0]:  # GEXF finds it by its id
                values.append((key, values[-1][1]))
        elif tag in ("position", "Geometry"):  # GEXF's viz, and yEd
            defaults |= {axis: child.attrib[axis] for axis in "xyz" if axis in child.attrib}
        elif tag == "NodeLabel":
            defaults.setdefault("label", child.text or "")
        if tag not in ("graph", "nodes", "edges"):
            pending += child
    stated = {name for name, _ in values}
    return [item for item in defaults.items() if item[0] not in stated] + values
