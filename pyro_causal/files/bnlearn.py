"""bnlearn's model strings, such as [A][B|A][C|A:B]."""

import re

from pyro_causal.checks import require_known
from pyro_causal.files.drawing import Drawing
from pyro_causal.files.text import located

_FAMILY = r"\[([^\[\]\"|]++)(?:\|([^\[\]\"|]*+))?\]"
# R prints a string in quotes, after its position.
_MODEL = re.compile(rf'\s*+(?:\[1\]\s++(?=")|)"?+((?:{_FAMILY}\s*+)++)"?\s*+')


def is_model_string(text: str) -> bool:
    return bool(_MODEL.fullmatch(text))


def parse_model_string(text: str) -> Drawing:
    drawing = Drawing()
    families = re.findall(_FAMILY, re.sub(r'^\s*\[1\]\s+"|\n', "", text))
    with located("read as a bnlearn model string"):
        for child, _ in families:
            drawing.add_node(child.strip())
        for child, parents in families:
            for parent in map(str.strip, parents.split(":") if parents else ()):
                require_known(parent, drawing.nodes, "parent")
                drawing.add_edge(parent, "->", child.strip())
    return drawing
