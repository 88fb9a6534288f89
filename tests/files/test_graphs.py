import random
from itertools import combinations

import networkx as nx
import pandas as pd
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
        "dag { X [e] Y [o] M [a] B [u] C [l] X -> C -> M -> Y  B -> {X Y} }",
        'digraph { U [label="Unobserved Confounders"]; U -> {X Y}; X -> M -> Y; M [l=3, s=1] }',
        'digraph { U [label="Latent"] M [label="Latent heat"] U -> {X Y}; X -> M -> Y }',
        'digraph { M [label="Unobserved", observed=yes] X -> M -> Y; X -> Y [dir=both] }',
        "X <- Unobserved Confounders -> Y\nX -> M -> Y",
        "X -> M  M -> Y  U [latent] U -> {X Y}",
        "X E\nY O\nM 1\nB U\n\nX M\nM Y\nB X Y",
        "X E @0,1\r\nY O @2,-1.5\r\nM A @1,1\r\nb c U @1,2\r\n\r\nX M @1,1\nM Y\nb%20c X Y",
        "X E\nY O\nM\nB U\n\n0 0 1 0\n0 0 0 0\n0 1 0 0\n1 1 0 0",
        "From;To;Type\nX;M;directed\nM;Y;\nX;Y;Bidirected",
        'Edges\n\n"","effect","arrow","cause"\n1,M,->,X\n2,M,<-,Y\n3,Y,<->,X',
        "name,direction,to\nX,->,M\nM,->,Y\nX,<->,Y\nY,NA,NA",
        "X M {}\nM Y {'weight': 2}\nX Y {'bidirected': True}",
        'graph[directed 1node[id "X"]node[id "M"]node[id "Y"]node[id "U" label "Unobserved '
        'Confounders"]edge[source "X" target "M"]edge[source "M" target "Y"]'
        'edge[source "U" target "X"]edge[source "U" target "Y"]]',
    ],
)
def test_every_spelling_gives_the_same_graph(text):
    assert pc.read_graph(text) == FRONT_DOOR


def test_edges_both_ways_in_old_dagitty_are_a_hidden_cause():
    assert pc.read_graph("X E\nY O\n\nX Y\nY X") == pc.CausalGraph([], [("X", "Y")])


SOIL = [("Water", "Soil moisture"), ("Soil moisture", "Yield"), ("Soil", "Yield")]


@pytest.mark.parametrize(
    "source",
    [
        "Water -> Soil moisture\nSoil moisture -> Yield; Soil -> Yield",
        "Water -> Soil moisture -> Yield <- Soil\nSoil  moisture [exposure]",
        "{Soil moisture, Soil} -> Yield\nWater -> Soil moisture",
        "[Water][Soil][Soil moisture|Water][Yield|Soil moisture:Soil]",
        '[1] "[Water][Soil][Soil moisture|Water]\n  [Yield|Soil moisture:Soil]"\n',
        '# A -> B\nWater "Soil moisture"\n\n"Soil moisture" Yield 0.5\nSoil Yield # sure',
        'to from\n"Soil moisture" Water\nYield "Soil moisture"\nYield Soil',
        "Water,Soil moisture\nSoil moisture, Yield\nSoil,Yield,\nWater",
        "source\ttarget\tweight\n" + "".join(f"{a}\t{b}\t1\n" for a, b in SOIL),
        'Creator "me"\n' + "\n".join(nx.generate_gml(pc.CausalGraph(SOIL).to_networkx())),
        SOIL,
        pd.DataFrame(SOIL, columns=["Parent", "Child"]),
    ],
)
def test_every_format_keeps_a_name_with_a_space(source):
    assert pc.read_graph(source) == pc.CausalGraph(SOIL)


def test_a_workbook_of_edges_is_read(tmp_path):
    pd.DataFrame(SOIL, columns=["From", "To"]).to_excel(tmp_path / "edges.xlsx")
    assert pc.read_graph(tmp_path / "edges.xlsx") == pc.CausalGraph(SOIL)


def test_edges_into_single_letters_are_not_old_dagitty():
    assert pc.read_graph("X A\nZ E\n\nA Y") == pc.CausalGraph([("X", "A"), ("Z", "E"), ("A", "Y")])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dag { Soil moisture -> Yield }", "Line 1.*'Soil moisture' is read as 2 variables"),
        ("digraph {\nRain -> Soil moisture -> Yield }", "Line 2.*read as 2 variables"),
        ("Dose -> Growth Batch -> Growth", "'Growth Batch' is read as one variable"),
        ("A B -> C", "'A B' is read as one variable"),
        ("dag { U -> X [latent] }", "mark for variables"),
        ("left,right\nA,B\nB,C", "If it is a header"),
        ("dag { A B }", "has no edges"),
        ("Dose\nGrowth", "has no edges"),
        ("Dose E\nGrowth O", "has no edges"),
        ("[A][B]", "has no edges"),
    ],
)
def test_a_doubtful_reading_is_not_silent(text, message):
    with pytest.warns(pc.CausalWarning, match=message):
        pc.read_graph(text)


OTHER_FORMATS = {
    "BIF.*modelstring": "// Lab\nnetwork lab {\n}\nvariable A {\n}",
    "GraphML.*read_graphml": "\n".join(nx.generate_graphml(nx.DiGraph(SOIL))),
    "GEXF": "\n".join(nx.generate_gexf(nx.DiGraph(SOIL))),
    "Pajek": "\n".join(nx.generate_pajek(nx.DiGraph(SOIL))),
    "XMLBIF": '<?xml version="1.0"?>\n<BIF VERSION="0.3">',
    "Hugin": "net\n{\n}\nnode A",
    "JSON": '{"nodes": ["A"], "edges": []}',
    "JSON.*from and to": '[["A", "B"]]',
    "Python": "[('A', 'B')]",
    "Mermaid": "graph TD\nA --> B",
    "Tetrad": "Graph Nodes:\nA;B\n\nGraph Edges:\n1. A --> B",
    "R formulas": "Y ~ X + Z\nX ~ Z",
    "YAML": "edges:\n  - A -> B",
    "an adjacency matrix": ",A,B,C\nA,0,1,0\nB,0,0,1\nC,0,0,0",
}


@pytest.mark.parametrize("name", OTHER_FORMATS)
def test_another_format_is_named(name):
    with pytest.raises(pc.CausalError, match=f"The graph text is {name}"):
        pc.read_graph(OTHER_FORMATS[name])


def test_a_file_that_is_not_text_is_named_by_its_suffix(tmp_path):
    (tmp_path / "g.png").write_bytes(b"\x89PNG\0\0\1\2")
    with pytest.raises(pc.CausalError, match=r"g\.png is a picture.*X -> Y"):
        pc.read_graph(tmp_path / "g.png")


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "b.#" '])
def test_a_key_of_many_dotted_parts_is_refused(tmp_path, line, part):
    dots = "a." * 50
    harmless = f'# {dots}\ny = \'{dots}\'\nz = """\n{dots}"""\n'
    (tmp_path / "p.toml").write_text(harmless + line.format(".".join([part] * 500)))
    with pytest.raises(pc.CausalError, match=r"line 5: .*limit of 16 dotted parts"):
        pc.read_problem(tmp_path / "p.toml")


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
    (3, "not int"),
    ("digraph G {}", "no variables"),
    ("A,B\nB C", "line 2: 'B C' is not one cause"),
    ("Y: X, Z\n", "line 1: .* is not one cause"),
    ("2 3 4\n3 4", "line 1: '2 3 4' is not one cause"),
    ("dag { S [s] S -> Y }", "marked as selected"),
    ("X E\nY O\nZ S\n\nX Y Z", "'Z' is marked as selected"),
    ("X E\nY O\n\nX Z", "older format: 'Z' is not among the variables"),
    ("Dose Growth\nSoil moisture Yield", "line 2: .*not one cause and one effect"),
    ("source,target,type\nA,B,Undirected", "row 2: .*undirected"),
    (pd.DataFrame({"A": [1]}), "no columns 'from' and 'to'"),
    ("[A][B|a]", "Unknown parent 'a'"),
    ("graph [ node [ id 0 ] ]", "write directed 1"),
    ("graph [ directed 1 node 3 ]", "read as GML"),
    ("graph [ " + "a [ " * 2000 + "]", "read as GML.*recursion"),
    ('graph [ directed 1 node [ id 0 label "A" ] node [ id 1 label "A" ] ]', "2 nodes are called"),
]


@pytest.mark.parametrize(("source", "message"), REFUSED, ids=[text for _, text in REFUSED])
def test_a_fault_is_named(source, message):
    with pytest.raises(pc.CausalError, match=message):
        pc.read_graph(source)


def test_an_unknown_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "g.dot").write_bytes("digraph {\nŁódź -> Y }".encode("cp1250"))
    with pytest.raises(pc.CausalError, match=r"g\.dot, line 2.*code page"):
        pc.read_graph(tmp_path / "g.dot")
