"""Read an adjacency list. NetworkX's reader would cut a line at #1, and split the label (0, 1)."""

import re
from dataclasses import replace

import numpy as np

from evdesign.io._edges import Edges, number_nodes
from evdesign.io._messages import option
from evdesign.io._rows import Rows
from evdesign.io._source import Source

NETWORKX_HEADER = re.compile(r"#.*\n# GMT .*\n#.*\n")


def read_adjacency_list(source: Source, weight: str | None) -> Edges:
    """Read an edge of weight 1 from the first node of each line to each of the others."""
    if weight not in (None, "none"):
        raise ValueError(f"an adjacency list has no column or attribute {weight!r} of weights")
    header = NETWORKX_HEADER.match(source.text)
    text = "\n\n\n" + source.text[header.end() :] if header else source.text
    if re.search(r"(?m)\{('.*)?\}$", text):
        raise ValueError("it has attributes, as a multiline adjacency list does; save an edge list")
    bare = re.sub(r"\(.*\)|[#%] .*", "", text)
    separator = source.separator or next((mark for mark in "\t;|," if mark in bare), " ")
    tagged = {at for at, line in enumerate(text.split("\n"), 1) if re.match(r"[#%/]+\w", line)}
    tagged = set() if source.comments else tagged
    rows = Rows(replace(source, text=text, separator=separator), tagged)
    lists = [list(filter(None, row)) for row in rows.first()]
    heads, named = {row[0] for row in lists}, {cell for row in lists for cell in row[1:]}
    if header and (len(heads) < len(lists) or named - heads):
        raise ValueError(
            f"not every node has one line, as NetworkX writes it; does a label hold {separator!r}?"
        )
    for line, row in zip(rows.lines, lists, strict=True):
        if line in tagged and not header and row[0] not in named:
            settle = option("comments", "none", "#")
            raise ValueError(f"line {line} could be a node or a comment; pass {settle}")
    labels, nodes = number_nodes([cell for row in lists for cell in row])
    starts = np.cumsum([0, *map(len, lists)])
    ends = np.c_[nodes[starts[:-1]].repeat(np.diff(starts) - 1), np.delete(nodes, starts[:-1])]
    return Edges(labels, ends, ["an adjacency list: each line has a node and its neighbours"])
