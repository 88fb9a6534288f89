"""The settings under which all work on Gaussian processes is done."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import pyro
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
import torch
from pyro import poutine
from threadpoolctl import ThreadpoolController


@contextmanager
def isolated() -> Iterator[None]:
    """Keep kernels out of the global parameter store and away from the caller's handlers.

    Matrices of this size gain nothing from threads, and one thread always sums in one order.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with (
            _blas_libraries().limit(limits=1),
            pyro.settings.context(module_local_params=True, validate_poutine=False),
            poutine.block(),
            torch.inference_mode(False),
            torch.no_grad(),
        ):
            yield
    finally:
        torch.set_num_threads(threads)


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
