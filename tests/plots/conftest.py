import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


@pytest.fixture
def ax():
    figure = Figure((8, 4), layout="constrained")
    FigureCanvasAgg(figure)
    return figure.add_subplot()
