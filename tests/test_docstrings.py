"""`help` on anything public says what each of its parameters is."""

import inspect
import re
from pathlib import Path

import pytest

import infsup
import mixedfem as mf
import primal
import transient

RELEASED = (Path(__file__).parent / "release/cbe8863/interface.txt").read_text("utf-8")
MADE_BY_THE_CODE = {"Solution", "PrimalSolution", "System", "Mode", "History", "Motion"}


def public_callables():
    for module in (mf, mf.forms, primal, primal.elasticity, infsup, transient):
        for name in module.__all__:
            found = getattr(module, name)
            if callable(found):
                yield f"{module.__name__}.{name}", found
            if inspect.isclass(found):
                for method, function in inspect.getmembers(found, inspect.isfunction):
                    if f"{name}.{method}(" in RELEASED:
                        yield f"{module.__name__}.{name}.{method}", function


PUBLIC = dict(public_callables())


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described(name):
    found = PUBLIC[name]
    text = inspect.getdoc(found)
    assert text
    if inspect.isclass(found) and (issubclass(found, Exception) or found.__name__ in MADE_BY_THE_CODE):
        return
    signature = inspect.signature(found)
    section = text.partition("Parameters\n----------\n")[2]
    listed = {
        word for line in re.findall(r"^[\w, ]+", section, re.MULTILINE) if line[0] != " " for word in line.split(",")
    }
    assert set(signature.parameters) - {"self"} <= {word.strip() for word in listed}
    assert all(len(str(parameter)) < 120 for parameter in signature.parameters.values())
