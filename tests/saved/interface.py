"""The public names of the package, and their signatures."""

import importlib
import inspect

MODULES = "metrics model shrinkage reduced_rank simulation plotting paper theory distributed"


def parameters(function):
    """[name, kind, default] for each. Types may be spelt anew without breaking a program."""
    return [
        [name, one.kind.name, None if one.default is one.empty else _text(one.default)]
        for name, one in inspect.signature(function).parameters.items()
    ]


def _text(default):
    return getattr(default, "__name__", None) or repr(default)


def interface():
    """By dotted name: the parameters of what can be called, and else the value or None."""
    found = {}
    for path in ["darts_cnc", *(f"darts_cnc.{name}" for name in MODULES.split())]:
        module = importlib.import_module(path)
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                found[f"{path}.{name}"] = {"parameters": parameters(value.__init__)}
                found |= _members(value) if path != "darts_cnc" or "Table" in name else {}
            elif callable(value):
                found[f"{path}.{name}"] = {"parameters": parameters(value)}
            else:
                found[f"{path}.{name}"] = {} if inspect.ismodule(value) else {"value": value}
    return found


def _members(owner):
    return {
        f"{owner.__name__}.{name}": {"parameters": parameters(value)} if callable(value) else {}
        for name, value in inspect.getmembers(owner)
        if not name.startswith("_")
    }
