"""Recognise the graph formats that look like an edge list, and would be misread as one."""

import re

from evdesign.io._messages import option
from evdesign.io._source import Source

_CONVERT = "Convert it to an edge list or to GraphML, for example with"


def refuse_other_lists(source: Source) -> None:
    """Name the format, and a way to convert it."""
    text, ending = source.text, source.path.suffix.lower()
    if re.search(r"(?m)^gain\s+\d+\s+\d+\s+-?\d", text[:20_000]):
        raise ValueError(
            "this is a TOSSIM gain file. To read its links, skip the other lines with "
            f"{option('comments', 'noise')}, and pass --ends 2,3 --weight none"
        )
    if _is_metis(text):
        raise ValueError(f"this is a METIS file, with a line for each node. {_CONVERT} NetworKit")
    if source.comments is None and (kind := _sectioned(text, ending)):
        raise ValueError(
            f"this is {kind}. If it is an edge list with comments, pass {option('comments', '#')}"
        )


def _is_metis(text: str) -> bool:
    """Whether the counts of nodes and edges head a list of neighbours for each node."""
    head = re.match(r"(?:%.*\n)*\s*(\d{1,9})\s+(\d{1,9})(?: +([01]{1,3})(?: +(\d))?)? *\n", text)
    if not head or not 0 <= text.count("\n", head.end()) + 1 - int(head[1]) <= 1000:
        return False
    sizes, node_weights, edge_weights = map(int, (head[3] or "").zfill(3))
    skip = sizes + node_weights * int(head[4] or 1)
    lists = (line.split() for line in text[head.end() :].split("\n") if line[:1] != "%")
    arcs = {
        (str(at), to) for at, row in enumerate(lists, 1) for to in row[skip :: 1 + edge_weights]
    }
    return len(arcs) == 2 * int(head[2]) > 0 and all((to, at) in arcs for at, to in arcs)


def _sectioned(text: str, ending: str) -> str | None:
    """The format in which a # starts a section, and not a comment."""
    above, mark, below = text.partition("\n#\n")
    if mark and "\n#" not in f"\n{above}":
        nodes = [line.split() for line in above.split("\n") if line.strip()]
        ids, ends = {row[0] for row in nodes}, [line.split()[:2] for line in below.split("\n")]
        declared = len(ids) == len(nodes) and all(map(ids.issuperset, ends))
        if declared and (
            ending == ".tgf" or all(ids.isdisjoint({*x[1:2]} - {x[0]}) for x in nodes)
        ):
            return f"a TGF file, whose edges follow the #. {_CONVERT} yEd"
    if re.match(r"# \S+\n", text) and not re.search(r"(?m)^[^#\s]+ ([^-.\d]|\S+ \S)", text):
        sections = re.findall(r"(?m)^# (\S+)\n(\S+)?", text)
        listed = set(re.findall(r"(?m)^[^#\s]+", text))
        if ending == ".lgl" or any(node in listed and node != first for node, first in sections):
            return f"an LGL file, in which each # names a node. {_CONVERT} igraph"
    return None
