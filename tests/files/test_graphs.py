import random
from itertools import combinations

import networkx as nx
import pytest

import pyro_causal as pc

FRONT_DOOR = pc.CausalGraph([("X", "M"), ("M", "Y")], [("X", "Y")])


@pytest.mark.parametrize(
    "text",
    [
        "X -> M -> Y; X <-> Y",
        "X → M\r\nY ← M\rX ↔ Y",
        "dag{Y<-M<-X<->Y}",
        'dag {\nbb="0,0,1,1"\nX [exposure,pos="-1.2,0"]\nU [latent]\nU -> {X Y}\nX -> M, M -> Y }',
        "dag { X -> H -> M -> Y  X <- U <-> Y  H [latent] U [unobserved] }",
        'strict digraph "g" { rankdir=LR; X:e -> "M" -> Y; X -> Y [dir="both", style=dashed]; }',
        "digraph { subgraph s { edge [dir=both] X -> Y } X -> M; Y -> M [dir=back] }",
        'digraph { {node [latent=true] U} U -> X, Y; X -> M [label=<<b>a</b>>] "" + "M" -> Y }',
        '# a\nDiGraph { /* X -> Z\n */ U [observed="no"] U -> {X; Y} // Y -> X\n X -> M -> Y }',
    ],
)
def test_every_spelling_gives_the_same_graph(text):
    assert pc.read_graph(text) == FRONT_DOOR


def test_names_are_kept_as_written():
    graph = pc.read_graph(r'dag { "a \"b\" -> #c" -> x.1 -> Größe  edge [outcome] }')
    assert graph.nodes == ('a "b" -> #c', "x.1", "Größe", "edge")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_is_read_in_any_usual_encoding(tmp_path, encoding):
    path = tmp_path / "{graph}.dot"
    path.write_bytes("digraph {\r\n Größe -> Y\r\n}".encode(encoding))
    assert pc.read_graph(path) == pc.read_graph(str(path)) == pc.CausalGraph([("Größe", "Y")])


def test_networkx_is_the_inverse_of_to_networkx():
    rng, pairs = random.Random(0), list(combinations("ABCDEF", 2))
    for _ in range(20):
        graph = pc.CausalGraph(rng.sample(pairs, 5), rng.sample(pairs, 3), nodes=["Z"])
        back = pc.read_graph(graph.to_networkx())
        assert (back, back.nodes) == (graph, graph.nodes)


def test_marks_on_a_networkx_graph_are_read():
    marked = nx.MultiDiGraph([("X", "M"), ("M", "Y"), ("X", "Y", {"bidirected": True})])
    latent = nx.DiGraph([("X", "M"), ("M", "Y"), ("U", "X"), ("U", "Y")])
    latent.nodes["U"]["latent"] = True
    assert pc.read_graph(marked) == pc.read_graph(latent) == FRONT_DOOR
    assert pc.read_graph(FRONT_DOOR.to_networkx().subgraph("XM")) == pc.CausalGraph([("X", "M")])


def group(letter, count):
    return "{" + " ".join(f"{letter}{number}" for number in range(count)) + "}"


REFUSED = [
    ("dag {\nA -> B\nB -- C\n}", "line 3: The edge between 'B' and 'C' is undirected"),
    ("digraph {\nA -> B [dir=none] }", "line 2.*undirected"),
    ("digraph { A -> B [arrowhead=none] }", "undirected"),
    ("pag { A @-> B }", "MAG or PAG"),
    ("dag { S [selected] }", "'S' is marked as selected"),
    ("dag { U [latent=maybe] }", "neither true nor false"),
    ("dag {\nA -> B", "line 2.*close the one on line 1"),
    ("dag { A -> B } dag { C }", "Expected the end"),
    ("dag { A -> }", "Expected a name, but found '}'"),
    ("dag { A-B -> C }", "found '-B'.*quotes"),
    ("A, B -> C", "found ','"),
    ("A -> B -> A", "cycle"),
    ("dag { }", "no variables"),
    ("{" * 60, "limit of 50"),
    (group("A", 2001), "limit of 2,000 variables"),
    (f"{group('A', 400)} -> {group('B', 400)}", "limit of 100,000 edges"),
    (f"U [latent] U -> {group('A', 500)}", "pairs confounded by 'U'"),
    ("A -> B" + " " * 2_000_000, "limit of 2,000,000"),
    ("no such.dot", "Cannot read no such.dot"),
    (nx.Graph([("A", "B")]), "undirected"),
    (nx.DiGraph([(0, 1)]), "relabel_nodes"),
    ([("A", "B")], "not list"),
]


@pytest.mark.parametrize(("source", "message"), REFUSED, ids=[text for _, text in REFUSED])
def test_a_fault_is_named(source, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.read_graph(source)


def test_an_unknown_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "g.dot").write_bytes("digraph {\nŁódź -> Y }".encode("cp1250"))
    with pytest.raises(pc.CausalError, match=r"g\.dot, line 2.*code page"):
        pc.read_graph(tmp_path / "g.dot")
